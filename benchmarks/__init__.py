"""Benchmarks: run `python -m benchmarks` from the project's root."""

from pymc_mdp.support import options

options._sampler_chains = lambda: 4  # so that a default call makes 4,000 draws on every machine
