"""The reference models' priors, which users can replace."""

from collections.abc import Callable, Mapping
from typing import Any

from ..support.messages import unknown_name

Priors = Mapping[str, Any] | None


def prior_maker(defaults: dict[str, Any], priors: Priors) -> Callable[..., Any]:
    """A function that creates the named variable, from the user's prior or the default."""
    chosen = dict(defaults)
    for name, prior in (priors or {}).items():
        if name not in defaults:
            raise unknown_name("prior", name, defaults)
        chosen[name] = getattr(prior, "to_pymc", prior)
        if not callable(chosen[name]):
            raise TypeError(
                f"The prior {name!r} must be a PreliZ distribution, or a function of (name, dims) "
                "such as functools.partial(pm.Normal, mu=0, sigma=1)."
            )
    return lambda name, dims=None: chosen[name](name, dims=dims)
