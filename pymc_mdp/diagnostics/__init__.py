"""Private: where a fit may mislead; warnings, the report and predictive checks."""
