"""Private: a result on one page, for reading."""
