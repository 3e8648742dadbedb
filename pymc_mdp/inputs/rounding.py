"""How coarsely each column was stored, which decides what counts as collinear.

Single precision, which is Stata's default, shows in the values themselves. So it is found even
after some library has turned them into doubles.
"""

from collections.abc import Mapping

import numpy as np

from ..core.linalg import Array
from .encoder import Encoder

SAMPLED_ROWS = 256
_ERROR = 2 * float(np.finfo(np.float32).eps)  # allows for a few operations in single precision


def stored_errors(encoder: Encoder, X: Array, inputs: Mapping[str, Array]) -> Array | None:
    """The error of one value in each covariate, from X (n, covariates) and a formula's inputs.

    None if all are doubles or exact.
    """
    rows = slice(None, None, max(1, len(X) // SAMPLED_ROWS))
    whole, X = X, np.asarray(X[rows], float)
    errors = np.zeros(X.shape[1])
    if X.size and (is_single := _is_single(X)).any():
        errors = is_single * _size(X)
    for k in np.flatnonzero(~X.any(axis=0)):  # a column that is mostly zero
        if len(values := whole[:, k][whole[:, k] != 0]) and _is_single(values[:SAMPLED_ROWS]):
            errors[k] = _size(values) * np.sqrt(len(values) / len(whole))
    numbers = {} if encoder.has_only_plain_terms else inputs
    single = {name: own[rows] for name, own in numbers.items() if _is_single(own[rows])}
    for term, names in encoder.term_variables().items() if single else ():
        columns = np.isin(encoder.covariates, encoder.terms.get(term, []))
        for values in (single[name] for name in names & single.keys()):
            # Centring a variable, or taking its logarithm, keeps its error's share of its spread.
            inherited = X.std(axis=0) * _size(values) / (values.std() or np.inf)
            errors = np.maximum(errors, columns * np.maximum(_size(X), inherited))
    return _ERROR * errors if errors.any() else None


def _size(values: Array) -> Array:
    """Each column's root mean square."""
    return np.hypot.reduce(values.astype(float), axis=0, initial=0) / np.sqrt(len(values))


def _is_single(values: Array) -> Array:
    """For each column: all its values fit in 24 bits, and some fraction or huge one needs most."""
    mantissas = np.frexp(values.astype(float))[0]
    fits = (np.rint(whole := mantissas * 2**24) == whole).all(axis=0)
    if not fits.any():
        return fits
    could_be_rounded = (values != np.round(values)) | (np.abs(values) > 2**24)
    return fits & (could_be_rounded & (mantissas * 2**20 % 1 != 0)).any(axis=0)
