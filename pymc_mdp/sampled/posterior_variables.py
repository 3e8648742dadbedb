"""The variables of a PyMC or Bambi posterior, and the roles that their names and shapes suggest."""

import re
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
import xarray as xr

from ..core.linalg import Array
from .term_labels import words_in

_SCALE_WORDS = {"sigma", "sigmas", "sd", "sds", "std", "stds", "tau", "chol", "σ", "τ"}  # noqa: RUF001
_SHAPE_WORDS = {"nu", "kappa"}
_NOISE = re.compile(
    r"((y|obs|noise|resid\w*|err\w*|eps\w*)_)?(sigma|sd|std|s|noise|eps|epsilon|\u03c3)"
    r"(_(y|e|obs|noise|within|resid\w*|err\w*|eps\w*))?",
    re.IGNORECASE,
)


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
