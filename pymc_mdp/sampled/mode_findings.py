"""Where a mode and its normal do not stand for the posterior: `sample` refuses or warns."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..core.linalg import Array
from ..core.solve.mode import Mode, NoMode, Shape
from ..support.messages import Finding, listing

_LARGEST_SHIFT = 0.15  # of a mean, in sds
_LARGEST_STRETCH = 1.1  # of an sd
_NEGLIGIBLE_MASS = 0.01
_LARGEST_PRIOR_SHARE = 0.2  # of a variance, whose loss narrows an interval by a tenth
_FEW_UNITS = 30

_USE_MCMC = "use pm.sample (for Bambi, model.fit), and then robustify."

_CAUSES = {
    "flat": "The model is not identified: its posterior is flat along a combination of {}. Remove "
    "what is redundant or give it a proper prior.",
    "rough": "The posterior is not smooth in {}, or is far from normal: it has kinks, jumps or an "
    "edge near its mode, as with a Laplace density or a hard bound.",
    "unbounded": "The search for a mode did not converge in {}. The posterior may have none, as "
    "when a covariate separates the outcomes under a flat prior, or may not be smooth. Try proper "
    "priors or other initvals.",
}


def no_mode(failure: NoMode, names: Array, stepped: list[str]) -> ValueError:
    """`names` (k,) has each parameter's variable; the `stepped` ones pass through a step."""
    if at_fault := [name for name in stepped if name in names[failure.mask]]:
        return switch_point(at_fault)
    return refusal(_CAUSES[failure.cause].format(listing(dict.fromkeys(names[failure.mask]))))


def refusal(cause: str) -> ValueError:
    return ValueError(f"{cause} For the model as it is, {_USE_MCMC}")


def switch_point(names: list[str]) -> ValueError:
    return refusal(
        f"The model is not smooth in {listing(names)}: the likelihood depends on a comparison or a "
        "rounding of it, as at a switch point, so has jumps or kinks. Write a gradual change with "
        "pm.math.sigmoid."
    )


def hierarchical(names: list[str]) -> ValueError:
    return refusal(
        f"The model is hierarchical: the spread or the centre of {listing(names)} is itself a "
        "parameter. The mode of such a posterior is far from its mass, so sample does not apply."
    )


def of_other_modes(mode: Mode, others: list[Mode], names: Array) -> Iterator[Finding]:
    rivals = [own for own in others if own.log_mass > mode.log_mass + np.log(_NEGLIGIBLE_MASS)]
    if rivals:
        sds = np.abs(rivals[0].theta - mode.theta) / np.linalg.norm(mode.root, axis=1)
        yield Finding(
            "multimodal",
            f"The posterior is multimodal: other starts found {len(rivals)} more large modes, "
            f"which differ in {listing(dict.fromkeys(names[sds >= sds.max() / 2]))}. The draws "
            "describe only the largest.",
            f"If they only swap a mixture's labels, order its components. Otherwise {_USE_MCMC}",
        )


def unidentified(names: Array) -> Finding:
    return Finding(
        "not identified",
        f"The data do not identify a combination of {listing(dict.fromkeys(names))}: the "
        "likelihood is flat along it, so only the prior holds it, and its width cannot be checked.",
        f"Remove what is redundant, or read only what the data determine. Otherwise {_USE_MCMC}",
    )


def of_shape(shape: Shape, loads: Array, ratios: Array, labels: pd.Index) -> Iterator[Finding]:
    """`loads` (k, m) has each entry's direction, and `ratios` (m,) its sd over the model's."""
    shifts = np.abs(shape.shift @ loads) / ratios
    stretches = np.sqrt(np.einsum("km,km->m", loads, shape.covariance @ loads))
    stretches = np.where(loads.any(axis=0), stretches, 1)
    is_off = (shifts > _LARGEST_SHIFT) | (np.abs(np.log(stretches)) > np.log(_LARGEST_STRETCH))
    if is_off.any():
        order = np.argsort(-shifts)
        yield Finding(
            "not normal",
            f"The posterior is not near normal in {listing(labels[order[is_off[order]]])}. Their "
            f"means may be up to {shifts[is_off].max():.2f} sds from the mode, and sds off by "
            f"{np.abs(stretches[is_off] - 1).max():.0%}.",
            f"If these matter, {_USE_MCMC}",
        )


def of_leverage(gains: Array, labels: pd.Index, kind: str, units: pd.Index) -> Iterator[Finding]:
    """`gains` (m,) is the factor by which refitting these units raises each entry's sd."""
    if (is_low := gains > _LARGEST_STRETCH).any():
        yield Finding(
            "leverage",
            f"A few {kind}s have more leverage than the sandwich allows for: refitting with half "
            f"the weight on each of {listing(units)} raises the sds of {listing(labels[is_low])} "
            f"by up to {gains.max() - 1:.0%}.",
            f"Check those {kind}s for errors. For intervals that allow for them, {_USE_MCMC}",
        )


def of_refits(
    converged: Array, prior_shares: Array, labels: pd.Index, n_units: int, kind: str
) -> Iterator[Finding]:
    """`prior_shares` (m,) is the part of each entry's variance that is owed to the prior."""
    if not converged.all():
        yield Finding(
            "draws not converged",
            f"{(~converged).sum():,} of {converged.size:,} Dirichlet draws did not converge. They "
            "are kept, and marked in sample_stats['converged'].",
            "Use method='sandwich', or priors that keep the mode finite under any weights.",
        )
    if (is_held := prior_shares > _LARGEST_PRIOR_SHARE).any():
        yield Finding(
            "strong prior",
            f"Much of what is known of {listing(labels[is_held])} comes from the prior. Dirichlet "
            "draws vary only the data's weights, so their intervals are too narrow.",
            "Use method='sandwich', which is never narrower than the model.",
        )
    if n_units < _FEW_UNITS:
        yield Finding(
            "few units for Dirichlet draws",
            f"Dirichlet draws make no allowance for having only {n_units} {kind}s, so their "
            "intervals are too narrow.",
            "Use method='sandwich', which does.",
        )
