"""A user's PyMC or Bambi model and its draws, read once. PyMC loads on first use."""
