"""The variables of a PyMC or Bambi posterior: the roles that their names and shapes suggest.

By default those are calibrated that are continuous, and not per observation.
"""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod

import numpy as np
import xarray as xr

from ..core.jackknife.calibration import FEWEST_DRAWS, is_varying
from ..core.linalg import Array
from ..results.robustified import SAMPLE_DIMS, entry_dims, pooled
from ..support.messages import listing, unknown_name, warn
from .term_labels import words_in

_SCALE_WORDS = {"sigma", "sigmas", "sd", "sds", "std", "stds", "tau", "chol", "σ", "τ"}  # noqa: RUF001
_SHAPE_WORDS = {"nu", "kappa"}
_NOISE = re.compile(
    r"((y|obs|noise|resid\w*|err\w*|eps\w*)_)?(sigma|sd|std|s|noise|eps|epsilon|\u03c3)"
    r"(_(y|e|obs|noise|within|resid\w*|err\w*|eps\w*))?",
    re.IGNORECASE,
)
UNNAMED_DIM = re.compile(r".*_dim_\d+")
_COINCIDENCE = 30  # two named dimensions this long are hardly as long as each other by chance
_FEW_ENTRIES = 12  # so few rows are arms or groups, whose fitted values are what is asked for
_MOST_INFLUENCES = 2**24


@dataclass(frozen=True)
class Entry:
    """One scalar of a posterior, with its draws as chain x draw."""

    variable: str
    level: str | None
    draws: Array

    @property
    def label(self) -> str:
        return self.variable if self.level is None else f"{self.variable}[{self.level}]"


@dataclass(frozen=True)
class Variable:
    """One array of a posterior. `sizes` has its dimensions other than chain and draw."""

    name: str
    array: xr.DataArray

    @cached_property
    def sizes(self) -> dict[str, int]:
        return {str(d): size for d, size in self.array.sizes.items() if d not in ("chain", "draw")}

    @property
    def size(self) -> int:
        return int(np.prod(list(self.sizes.values())))

    @cached_property
    def levels(self) -> list[str]:
        """Each entry's coordinates, joined by commas."""
        labels = (map(str, self.array[dim].values.tolist()) for dim in self.sizes)
        return [", ".join(level) for level in product(*labels)]

    @property
    def has_labels(self) -> bool:
        """Whether the coordinates say more than the positions 0, 1, 2 do."""
        return any(
            self.array[dim].values.tolist() != list(range(size)) for dim, size in self.sizes.items()
        )

    @property
    def is_scale(self) -> bool:
        return bool(words_in(self.name) & _SCALE_WORDS)

    @property
    def is_shape(self) -> bool:
        return bool(words_in(self.name) & _SHAPE_WORDS)

    @property
    def is_noise(self) -> bool:
        """Whether it is named as the sd of the errors usually is."""
        return bool(_NOISE.fullmatch(self.name)) and self.is_positive

    @property
    def is_positive(self) -> bool:
        return bool((self.array.values > 0).all())

    @property
    def is_auxiliary(self) -> bool:
        """Whether its name says that it is no coefficient."""
        is_mean = "mu" in words_in(self.name)
        return self.is_scale or self.is_shape or is_mean or self.name.endswith("__")

    @cached_property
    def entries(self) -> list[Entry]:
        values = self.array.transpose(*self.sizes, "chain", "draw").values
        if not self.sizes:
            return [Entry(self.name, None, values)]
        draws = values.reshape(-1, *values.shape[-2:])
        return [Entry(self.name, *pair) for pair in zip(self.levels, draws, strict=True)]


def variables_of(posterior: xr.Dataset) -> list[Variable]:
    return [
        Variable(str(name), array)
        for name, array in posterior.data_vars.items()
        if {"chain", "draw"} <= set(array.dims)
    ]


def is_bambi(posterior: xr.Dataset) -> bool:
    return bool(posterior.attrs.get("modeling_interface") == "bambi")


def has_our_layout(posterior: xr.Dataset) -> bool:
    return "beta" in posterior and set(posterior["beta"].dims) == {"chain", "draw", "coef"}


def checked_posterior(groups: dict[str, xr.Dataset]) -> xr.Dataset:
    if "posterior" not in groups:
        raise ValueError("idata has no posterior group. Pass what pm.sample or model.fit returned.")
    posterior = groups["posterior"]
    if lost := [dim for dim in SAMPLE_DIMS if dim not in posterior.dims]:
        raise ValueError(
            f"The posterior has no dimension {lost[0]!r}. Select with a list, as in "
            f".isel({lost[0]}=[0]), or pass all of idata."
        )
    if (count := posterior.sizes["chain"] * posterior.sizes["draw"]) < FEWEST_DRAWS:
        raise ValueError(f"The posterior has too few draws: {count}. Sample a thousand or more.")
    return posterior


@dataclass(frozen=True)
class Chosen:
    kept: xr.Dataset  # a copy in memory, with chain and draw first
    shown: list[str]  # those that are calibrated; the others are there for predictions
    left_out: list[str]  # by default, rather than by the user


def choose_variables(
    posterior: xr.Dataset,
    var_names: list[str] | None,
    log_likelihood: xr.Dataset,
    needed: list[str],
    n_units: int,
    owned: Collection[str] = (),
) -> Chosen:
    """The `needed` ones are always kept, as a prediction would draw them from their priors.

    The `owned` ones are the units' effects, whose influences grow as the square of their number.
    """
    sampled = [str(name) for name, x in posterior.items() if {*SAMPLE_DIMS} <= {*x.dims} and x.size]

    def is_shown(name: str) -> bool:
        array = posterior[name]
        size = prod(array.sizes[dim] for dim in entry_dims(array))
        if name in owned and size * n_units > _MOST_INFLUENCES:
            return False
        if is_per_observation(array, log_likelihood):
            is_wanted = name in needed or size <= _FEW_ENTRIES
            if not is_wanted or size * n_units > _MOST_INFLUENCES or _is_imputed(name, sampled):
                return False
        return _is_usable(array)

    shown, left_out = _named(var_names or [], sampled), []
    for name in shown:
        _check_usable(posterior[name])
    if var_names is None or (var_names and not shown):
        open_names = [name for name in sampled if f"~{name}" not in (var_names or [])]
        shown = [name for name in open_names if is_shown(name)]
        left_out = [name for name in open_names if name not in shown]
    if not shown:
        raise ValueError(
            "There is no variable to calibrate: the default is the continuous ones that are not "
            f"per observation. Name some in var_names, from {listing(sampled)}."
        )
    more = [name for name in sampled if name in needed and name not in shown]
    kept = (
        posterior[shown + [name for name in more if np.isfinite(posterior[name].values).all()]]
        .transpose(*SAMPLE_DIMS, ...)
        .compute()
        .copy(deep=True)
    )
    return Chosen(kept, shown, left_out)


def _is_imputed(name: str, sampled: list[str]) -> bool:
    return name.endswith("_unobserved") or f"{name}_unobserved" in sampled


def _named(var_names: list[str], sampled: list[str]) -> list[str]:
    """As in ArviZ, "~name" leaves a variable out."""
    for name in var_names:
        if name not in sampled and not (name[:1] == "~" and name[1:] in sampled):
            raise unknown_name("posterior variable", name, sampled)
    return [n for n in dict.fromkeys(var_names) if n in sampled and f"~{n}" not in var_names]


def has_unnamed_dims(array: xr.DataArray) -> bool:
    return any(UNNAMED_DIM.fullmatch(str(dim)) for dim in entry_dims(array))


def is_per_observation(array: xr.DataArray, log_likelihood: xr.Dataset) -> bool:
    """It has a likelihood's dimensions; or, where their names cannot tell, their lengths."""
    lengths = Counter(array.sizes[dim] for dim in entry_dims(array))
    for name, terms in log_likelihood.items():
        dims = entry_dims(terms)
        imputed = str(name).removesuffix("_observed")  # PyMC splits an outcome that has gaps
        if imputed != name and array.name in (imputed, f"{imputed}_unobserved"):
            return True
        if dims and {*dims} <= {*array.dims}:
            return True
        shape = [terms.sizes[dim] for dim in dims]
        is_telling = has_unnamed_dims(array) or prod(shape) >= _COINCIDENCE
        is_telling |= has_unnamed_dims(terms)
        if dims and is_telling and Counter(shape) <= lengths:
            return True
    return False


def _is_discrete(array: xr.DataArray) -> bool:
    """Whole numbers count even when stored as floats, unless they are constants."""
    if array.dtype.kind != "f":
        return True
    flat = pooled(array)
    is_whole = (flat == flat.round()).all() and np.abs(flat).max() < 2**23
    return bool(is_whole and is_varying(flat).any())


def _is_usable(array: xr.DataArray) -> bool:
    if _is_discrete(array):
        return False
    if not np.isfinite(array.values).all():
        warn(f"{array.name!r} is left out, as it has NaN or infinite draws. Mend or drop it.")
        return False
    return True


def _check_usable(array: xr.DataArray) -> None:
    if _is_discrete(array):
        raise ValueError(
            f"{array.name!r} is discrete, and widened draws would fall between its values. Leave "
            "it out of var_names, or name a continuous variable such as its probability."
        )
    if not np.isfinite(array.values).all():
        raise ValueError(f"{array.name!r} has NaN or infinite draws. Leave it out of var_names.")
