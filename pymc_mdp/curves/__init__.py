"""Private: the curves that the plots draw."""
