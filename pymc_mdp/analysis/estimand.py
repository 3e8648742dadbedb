"""Whether dropping a column changes what the treatment's coefficient means."""

from itertools import compress

import numpy as np

from ..core.rows import Array
from ..results.reading import Result
from ..support.messages import listing, warn


def stands_in_for_intercept(result: Result, columns: list[int]) -> bool:
    """Whether the fit has no intercept, and these columns add up to a constant."""
    if result.encoder.intercept is not None:
        return False
    sums = result.sample.rows.whole().X[:, columns].sum(axis=1)
    return bool(sums[0]) and np.allclose(sums, sums[0], rtol=1e-9, atol=0)


def warn_of_mixed_estimands(result: Result, treatment: str, masks: Array) -> None:
    """Each mask picks the coefficients of one regression."""
    sometimes_out = set(compress(result.names, ~masks.all(axis=0)))
    terms, variables = result.encoder.terms, result.encoder.term_variables()
    own = next(variables.get(term, set()) for term in terms if treatment in terms[term])
    defining = [
        term
        for term, columns in terms.items()
        if sometimes_out.intersection(columns)
        and (
            variables.get(term, set()) & own
            or stands_in_for_intercept(result, result.columns_of(term, "adjuster"))
        )
    ]
    if defining:
        warn(
            f"Some subsets lack columns of {listing(defining)}, without which the coefficient of "
            f"{treatment!r} means something else: another reference level or origin. Part of the "
            f"vibration is that change. To keep them in, pass always={defining!r}."
        )
