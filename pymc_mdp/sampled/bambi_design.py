"""A Bambi model's own design, outcome, family and groups. Bambi itself is never imported."""

from collections import Counter
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..core.linalg import Array
from ..core.solve.families import BERNOULLI, GAUSSIAN, POISSON, Family, family_named
from ..inputs.arguments import DataArguments, is_name
from ..inputs.design import Design, design_in_memory
from ..inputs.encoder import BambiCoding
from ..inputs.variables import MissingRows
from ..support.messages import listing, unknown_name
from ..support.options import FamilyName, Missing
from .bambi_model import is_bambi_model

# Bambi's families in which the linear predictor gives the mean of y, by their link.
_FAMILIES = {
    "identity": (GAUSSIAN, ("gaussian", "t", "laplace")),
    "logit": (BERNOULLI, ("bernoulli", "binomial", "beta", "beta_binomial")),
    "log": (POISSON, ("poisson", "negativebinomial", "gamma", "wald", "exponential", "gaussian")),
}
_ROBUSTIFY = "Sample the model, and pass its result to robustify."


__all__ = ["design_of_bambi_model", "is_bambi_model"]


def design_of_bambi_model(
    model: Any, family: FamilyName | None, missing: Missing, given: dict[str, Any]
) -> Design:
    """`given` has the other data arguments of `fit`, with None for those left out."""
    own_family = _family(model)
    if given["absorb"] is not None:
        raise TypeError("absorb does not work with a Bambi model. Fit a formula, as in y ~ x | g.")
    clashing = [name for name in ("y", "data", "intercept", "offset") if given[name] is not None]
    if family is not None and family_named(family) is not own_family:
        clashing.append("family")
    response = _response(model)
    y, weights = _outcome_and_weights(response, model.family.name)
    if weights is not None and given["weights"] is not None:
        clashing.append("weights")
    if clashing:
        raise TypeError(f"A Bambi model brings its own {listing(clashing)}. Leave that out.")

    matrices = _design_matrices(model)
    rows = _fitted_rows(model, len(y), missing)
    X, offset = _columns(matrices.common, None, len(y))
    X.index = rows.index
    vectors = {
        "y": pd.Series(y, X.index, name=response.name),
        "weights": weights,
        "offset": offset if _has_kind(matrices.common, "offset") else None,
        "cluster": _grouping(matrices.group) if given["cluster"] is None else None,
    }
    for role in ("weights", "counts", "cluster"):
        if given[role] is not None:
            vectors[role] = _in_fitted_rows(given[role], model.data, rows)
    vectors = {role: values for role, values in vectors.items() if values is not None}
    intercept = _has_kind(matrices.common, "intercept")
    design = design_in_memory(DataArguments(X, vectors, None, None, intercept, missing, own_family))

    names = [name for name in rows if name in _variables(matrices.common)]
    assert design.labels is not None
    kept = rows if len(rows) == design.rows.size else rows[rows.index.isin(design.labels)]
    variables = _with_factors(matrices.common, kept[names])
    encoder = replace(
        design.encoder,
        has_offset_argument=False,
        outcome_levels=_outcome_levels(response, rows, y),
        bambi_formula=model.formula.main,
        bambi_coding=BambiCoding(variables, partial(_new_columns, matrices.common)),
    )
    return replace(design, encoder=encoder)


def _family(model: Any) -> Family:
    name, link = model.family.name, model.family.link[model.family.likelihood.parent].name
    family, members = _FAMILIES.get(link, (None, ()))
    if family is None or name not in members:
        raise ValueError(
            f"fit has no counterpart of the family {name!r} with the link {link!r}. {_ROBUSTIFY}"
        )
    return family


def _response(model: Any) -> Any:
    term = getattr(model, "response_term", None) or model.response_component.term
    for kind in ("censored", "truncated", "constrained"):
        if getattr(term, f"is_{kind}", False):
            raise ValueError(f"fit has no counterpart of a {kind} outcome. {_ROBUSTIFY}")
    return term


def _outcome_and_weights(response: Any, family: str) -> tuple[Array, Array | None]:
    if response.term.kind == "categoric" and family != "bernoulli":
        raise ValueError(
            f"The outcome {response.name!r} is categorical, and the model's family is {family!r}. "
            "For two levels, build the model with family='bernoulli'."
        )
    try:
        values = np.asarray(response.data, float)
    except AttributeError as error:  # as for C(y); the model's own fit fails alike
        raise ValueError(
            f"Bambi cannot code the outcome {response.name!r}. Make it a column of the data."
        ) from error
    values = values.reshape(len(values), -1)
    if values.shape[1] == 1:
        return values[:, 0], None
    first, second = values.T
    if getattr(response, "is_weighted", False):
        return first, second
    return first / np.where(second > 0, second, 1.0), second  # successes and trials


def _outcome_levels(response: Any, rows: pd.DataFrame, y: Array) -> list[Any]:
    """From the data, as Bambi's versions differ in the level that they code as 1."""
    column = rows.get(response.name)
    if column is None or column.dtype.kind in "biuf" or y.min() == y.max():
        return []
    levels = {code: column[y == code].drop_duplicates().tolist() for code in (0, 1)}
    return [" or ".join(map(str, own)) for own in levels.values()]


def _design_matrices(model: Any) -> Any:
    parameters = getattr(model, "parameters", None) or model.components
    parameter = parameters[model.family.likelihood.parent]
    if smooth := list(getattr(parameter, "hsgp_terms", {})):
        raise ValueError(f"fit has no counterpart of the term {listing(smooth)}. {_ROBUSTIFY}")
    if not hasattr(parameter, "design"):
        raise ValueError(f"This model's mean is not a linear predictor. {_ROBUSTIFY}")
    return parameter.design


def _fitted_rows(model: Any, n_rows: int, missing: Missing) -> pd.DataFrame:
    """`model.data` still has the rows that dropna=True left out."""
    data = model.data
    if len(data) == n_rows:
        return data
    parameters = getattr(model, "parameters", None) or model.components
    designs = [own.design for own in parameters.values() if hasattr(own, "design")]
    used = {name for design in designs for name in design.model.var_names}
    response = _response(model).term
    used |= getattr(response, "term", response).var_names  # older formulae wraps it once more
    absent = data[[name for name in data if name in used]].isna()
    incomplete = absent.any(axis=1).to_numpy()
    if len(data) - incomplete.sum() != n_rows:
        raise ValueError("The model's data changed after it was built. Build the model again.")
    if missing == "raise":
        counts = +Counter(absent.sum().to_dict())
        examples = tuple(data.index[incomplete][:5])
        MissingRows(int(incomplete.sum()), counts, examples).report(missing, n_rows)
    return data[~incomplete]


def _in_fitted_rows(given: Any, data: pd.DataFrame, rows: pd.DataFrame) -> Any:
    if isinstance(given, list | tuple) and len(given) not in (len(data), len(rows)):
        return [_in_fitted_rows(member, data, rows) for member in given]
    if is_name(given):
        if given not in rows:
            raise unknown_name("column", given, list(map(str, rows)))
        return rows[given]
    if len(rows) == len(data) or len(given) != len(data):
        return given
    kind = pd.DataFrame if np.ndim(given) == 2 else pd.Series
    return kind(given, data.index).loc[rows.index]


def _has_kind(common: Any, kind: str) -> bool:
    return common is not None and any(term.kind == kind for term in common.terms.values())


def _variables(common: Any) -> set[str]:
    terms = [] if common is None else common.terms.values()
    return {name for term in terms for name in term.var_names}


def _with_factors(common: Any, variables: pd.DataFrame) -> pd.DataFrame:
    """Numbers too are levels inside C(), and no curve can pass between them."""
    terms = [] if common is None else common.terms.values()
    parts = [part for term in terms for part in getattr(term, "components", ())]
    factors = [
        name
        for part in parts
        if part.kind == "categoric"
        for name in part.var_names & set(variables)
        if variables[name].isin(part.levels).all()
    ]
    return variables.astype(dict.fromkeys(factors, "category"))


def _columns(common: Any, new: pd.DataFrame | None, n_rows: int) -> tuple[pd.DataFrame, Array]:
    """The common terms' columns under Bambi's labels, and the offset; in new rows if given."""
    columns, offset = dict[str, Array](), np.zeros(n_rows)
    if common is not None:
        matrix = (common if new is None else common.evaluate_new_data(new)).design_matrix
        for name, term in common.terms.items():
            part = np.asarray(matrix[:, common.slices[name]], float)
            if term.kind == "offset":
                offset += part[:, 0]
            elif term.kind != "intercept":
                labels = term.labels
                if len(labels) != part.shape[1]:
                    labels = [f"{name}[{k}]" for k in range(part.shape[1])]
                columns |= zip(labels, part.T, strict=True)
    return pd.DataFrame(columns, range(n_rows)), offset


def _new_columns(common: Any, new: pd.DataFrame) -> tuple[pd.DataFrame, Array]:
    complete = new.dropna()
    if not len(complete):
        raise ValueError("Every new row has a missing value. Fill them.")
    columns, offset = _columns(common if _variables(common) else None, complete, len(complete))
    offsets = pd.Series(offset, complete.index).reindex(new.index)
    return columns.set_axis(complete.index).reindex(new.index), offsets.to_numpy()


def _grouping(group: Any) -> Array | None:
    """The codes of the grouping factor within which all the others are nested."""
    terms = [] if group is None else group.terms.values()
    factors = {
        term.factor.name: np.asarray(term.factor.data.argmax(axis=1)).ravel() for term in terms
    }
    if not factors:
        return None
    outer = min(factors, key=lambda name: len(np.unique(factors[name])))
    for name, codes in factors.items():
        if pd.Series(factors[outer]).groupby(codes).nunique().max() > 1:
            raise ValueError(
                f"The model's groups {outer!r} and {name!r} are crossed. Say how to cluster, "
                f"as in cluster={[outer, name]!r} or cluster={outer!r}."
            )
    return factors[outer]
