"""Private: average slopes and differences."""
