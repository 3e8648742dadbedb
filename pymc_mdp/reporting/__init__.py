"""Private: a result on one page, and several side by side."""
