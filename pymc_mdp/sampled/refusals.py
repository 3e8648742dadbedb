"""The models for which a mode stands for nothing, and what `sample` says of them."""

from ..core.linalg import Array
from ..core.solve.mode import NoMode
from ..support.messages import listing

USE_MCMC = "use pm.sample (for Bambi, model.fit), and then robustify."

_CAUSES = {
    "flat": "The model is not identified: its posterior is flat along a combination of {}. Remove "
    "what is redundant or give it a proper prior.",
    "rough": "The posterior is not smooth in {}, or is far from normal: it has kinks, jumps or an "
    "edge near its mode, as with a Laplace density, a switch point or a hard bound.",
    "unbounded": "The search for a mode did not converge in {}. The posterior may have none, as "
    "when a covariate separates the outcomes under a flat prior, or may not be smooth. Try proper "
    "priors or other initvals.",
}


def no_mode(failure: NoMode, names: Array) -> ValueError:
    """`names` (k,) has each parameter's variable."""
    return refusal(_CAUSES[failure.cause].format(listing(dict.fromkeys(names[failure.mask]))))


def refusal(cause: str) -> ValueError:
    return ValueError(f"{cause} For the model as it is, {USE_MCMC}")


def hierarchical(names: list[str]) -> ValueError:
    return refusal(
        f"The model is hierarchical: the spread or the centre of {listing(names)} is itself a "
        "parameter. The mode of such a posterior is far from its mass, so sample does not apply."
    )
