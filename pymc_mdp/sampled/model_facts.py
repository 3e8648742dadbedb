"""What a PyMC or Bambi model can tell that its draws do not, free of either library."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from ..core.linalg import Array
from .bambi_model import BambiRows

# Of a variable's draws and those of its parents by name, all as chains x draws x ...
DrawMap = Callable[[Array, Mapping[str, Array]], Array]


@dataclass(frozen=True)
class Transform:
    """To a variable's unconstrained scale, and back."""

    forward: DrawMap
    backward: DrawMap
    parents: dict[str, Array]  # the model's draws of the variables that its bounds depend on
    is_elementwise: bool


@dataclass(frozen=True)
class ModelFacts:
    """The default is what is known with no model."""

    unconstrained: frozenset[str] = frozenset()  # free variables on the whole line
    potentials: tuple[str, ...] = ()
    rows: BambiRows | None = None
    is_given: bool = False
    unreadable: str = ""  # why the model cannot be evaluated at the draws, and the remedy
    families: dict[str, str] = field(default_factory=dict)  # of each observed variable, in words
    references: dict[str, str] = field(default_factory=dict)  # a Bambi factor's reference level
