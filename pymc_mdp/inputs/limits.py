"""Sizes that are refused before anything of that size is allocated."""

import os
import sys
from contextlib import suppress
from pathlib import Path

MOST_COEFFICIENTS = 12_000
MOST_DRAWN_VALUES = 500_000_000

_ALWAYS_FITS = 2**27  # bytes
_ASSUMED_MEMORY = 2**35
_FACTORS_HELD = 13  # at least, as measured


def check_columns(count: int) -> None:
    if count > MOST_COEFFICIENTS:
        raise ValueError(
            f"The design would have {count:,} columns; the limit is {MOST_COEFFICIENTS:,}, as the "
            "result holds their full covariance matrix. Use fewer columns or levels, or absorb a "
            "factor, as in y ~ x | firm."
        )


def check_design(n_rows: int, n_columns: int, copies: int = 1) -> None:
    """A design that has to be built may take half of the memory; the fit needs the rest."""
    check_columns(n_columns)
    size = 8 * n_rows * n_columns * copies
    if size > _ALWAYS_FITS and size > (most := _memory() / 2):
        raise ValueError(
            f"{n_columns:,} columns of {n_rows:,} rows would take {size / 1e9:,.1f} GB; the limit "
            f"is half of the memory here, {most / 1e9:,.1f} GB. Use fewer columns or levels, "
            "absorb a factor, as in y ~ x | firm, or pass the data as a Dask DataFrame."
        )


def check_fit(n_rows: int, n_columns: int, is_built: bool) -> None:
    """The fit holds the covariance matrix, and several factors of it and of the Gram matrix."""
    check_columns(n_columns)
    factors = _FACTORS_HELD * min(n_rows, n_columns)
    size = 8 * n_columns * (n_columns + factors + (n_rows if is_built else 0))
    if size > _ALWAYS_FITS and size > (most := _memory()):
        raise ValueError(
            f"A fit of {n_columns:,} columns and {n_rows:,} rows would take at least "
            f"{size / 1e9:,.1f} GB, and the memory here is {most / 1e9:,.1f} GB. Use fewer columns "
            "or levels, or absorb a factor, as in y ~ x | firm."
        )


def _memory() -> int:
    """The bytes that this process may use, as far as the system tells."""
    if sys.platform == "win32":
        return _ASSUMED_MEMORY
    import resource

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    with suppress(OSError, ValueError):  # a container's limit
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limit for limit in limits if limit > 0)


def check_draws(n_draws: int, width: int, what: str = "coefficients") -> None:
    if n_draws * width > MOST_DRAWN_VALUES:
        raise ValueError(
            f"{n_draws:,} draws of {width:,} {what} would take {8e-9 * n_draws * width:,.1f} GB; "
            f"the limit is {MOST_DRAWN_VALUES:,} values. Fit with fewer draws or chains, or use "
            f"fewer {what}."
        )


def check_unit_sums(n_rows: int, n_units: int, n_columns: int) -> None:
    """Each cluster's scores are held, three times over while they are added up."""
    size = 8 * (n_rows + 3 * n_units) * n_columns
    if size > _ALWAYS_FITS and size > (most := 0.8 * _memory()):
        raise ValueError(
            f"The scores of {n_units:,} clusters and cells in {n_columns:,} columns would take "
            f"{size / 1e9:,.1f} GB with the rows; the limit here is {most / 1e9:,.1f} GB. Use "
            "fewer clusterings or columns, or absorb a factor, as in y ~ x | firm."
        )
