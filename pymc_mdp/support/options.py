"""Each option list, stated once, and the checks of simple arguments."""

import multiprocessing
import numbers
from typing import Any, Literal, get_args

import numpy as np

Method = Literal["sandwich", "polya", "dirichlet"]
CorrectionName = Literal["auto", "hc0", "hc1", "hc2", "hc3", "small_sample", "shrinkage"]
FamilyName = Literal["gaussian", "bernoulli", "binomial", "poisson"]
Scale = Literal["response", "link"]
Missing = Literal["drop", "raise"]
Mass = Literal["shared", "per_row"]
Subsets = Literal["lars", "all"]
Variance = Literal["constant", "loglinear"]
Sticks = Literal["logit", "constant"]
AlphaPlot = Literal["path", "density"]
Seed = int | np.random.Generator | None


def check_choice(name: str, value: object, choices: Any) -> None:
    if not isinstance(value, str) or value not in get_args(choices):
        options = ", ".join(map(repr, get_args(choices)))
        raise ValueError(f"{name}={value!r} is not an option. Choose from {options}.")


def check_flag(name: str, value: object) -> None:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")


def is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def check_count(name: str, value: Any, least: int = 1) -> None:
    if not (is_number(value) and isinstance(value, numbers.Integral)):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")


def chain_count(chains: int | None) -> int:
    if chains is None:
        return _sampler_chains()
    check_count("chains", chains)
    return int(chains)


def _sampler_chains() -> int:
    """As `pm.sample` runs: one for each pair of hardware threads, but from two to four."""
    return min(max(multiprocessing.cpu_count() // 2, 2), 4)


def check_probability(prob: float) -> None:
    if not (is_number(prob) and 0 < prob < 1):
        raise ValueError(f"prob must lie between 0 and 1, such as 0.95, not {prob!r}.")


def name_list(argument: str, value: Any) -> list[str]:
    """No name, one, or several; an integer is the name of a numbered column."""
    names = [] if value is None else [value] if isinstance(value, str | int) else value
    if not np.iterable(names):
        raise TypeError(f"{argument} must be a name or a list of names, not {value!r}.")
    return [str(name) for name in names]


def generator(random_seed: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(random_seed)
    except (TypeError, ValueError) as error:
        raise type(error)(
            "random_seed must be a non-negative integer, a numpy.random.Generator or None, "
            f"not {random_seed!r}."
        ) from None
