"""How the units' influences add up to a covariance, and its degrees of freedom."""
