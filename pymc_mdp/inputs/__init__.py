"""Private: arrays, frames, formulas and Dask collections become one validated design."""
