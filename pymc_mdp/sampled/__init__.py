"""Private: a user's PyMC or Bambi model, and its draws."""
