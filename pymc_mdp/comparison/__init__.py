"""Private: other models' coefficients beside the robust ones."""
