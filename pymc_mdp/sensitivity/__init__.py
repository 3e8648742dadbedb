"""Private: how a treatment's effect moves with the covariates, or with a hidden confounder."""
