"""What any version of a Bambi model holds, and its design. Bambi itself is never imported.

No other module reads its back end or its design matrices.

`model.data` is often the user's own frame, which may have been sorted or edited since. The model's
design keeps a copy of the columns that it read, so that copy is what counts here.
"""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ..core.linalg import Array
from ..core.solve.families import BERNOULLI, GAUSSIAN, POISSON, Family, family_named
from ..inputs.arguments import DataArguments, is_name
from ..inputs.column_types import read_labels
from ..inputs.complete_rows import MissingRows
from ..inputs.design import Design, design_in_memory
from ..inputs.encoder import BambiCoding
from ..inputs.frames import Table, as_table
from ..support.messages import listing
from ..support.options import FamilyName, Missing

# Bambi's families in which the linear predictor gives the mean of y, by their link.
_FAMILIES = {
    "identity": (GAUSSIAN, ("gaussian", "t", "laplace")),
    "logit": (BERNOULLI, ("bernoulli", "binomial", "beta", "beta_binomial")),
    "log": (POISSON, ("poisson", "negativebinomial", "gamma", "wald", "exponential", "gaussian")),
}
_OF_THE_FORMULA = "y", "data", "intercept", "offset", "trials"
_ROBUSTIFY = "Sample the model, and pass its result to robustify."

Centring = tuple[str, list[str], Array]  # an intercept, its slopes, and their columns' means


def is_bambi_model(value: object) -> bool:
    return any(
        (kind.__module__.partition(".")[0], kind.__name__) == ("bambi", "Model")
        for kind in type(value).__mro__
    )


def term_name(term: Any) -> str:
    """That of its variable in the posterior."""
    return str(term.alias or term.name)


class BambiModel:
    """The parts of a `bambi.Model`. They are Bambi's and formulae's objects, which lack types."""

    def __init__(self, model: Any) -> None:
        self.model = model
        self.parameters: dict[str, Any] = getattr(model, "parameters", None) or model.components
        self.response = getattr(model, "response_term", None) or model.response_component.term
        self.family: str = model.family.name
        self.parent: str = model.family.likelihood.parent  # the parameter that the formula is for
        self.link: str = model.family.link[self.parent].name

    @property
    def pymc(self) -> Any:
        if not self.model.built:
            self.model.build()
        return self.model.backend.model

    @property
    def centrings(self) -> list[Centring]:
        """Bambi samples each intercept at the covariates' means."""
        return [
            (
                term_name(part.component.intercept_term),
                [term_name(term) for term in part.component.common_terms.values()],
                part.design_matrix_without_intercept.mean(axis=0),
            )
            for part in self.model.backend.distributional_components.values()
            if part.design_matrix_without_intercept is not None and self.model.center_predictors
        ]

    def as_fitted(self, idata: Any) -> Any:
        """Draws of the PyMC model as `model.fit` saves them, with the intercepts at zero."""
        return self.model.backend._clean_results(idata, True, False)

    @property
    def group_counts(self) -> dict[str, int]:
        """The number of groups, by the name of their factor."""
        return {x.term.factor.name: len(np.unique(x.group_index)) for x in self.group_terms}

    @property
    def designs(self) -> list[Any]:
        """Formulae's matrices of each parameter that has a formula, the parent's first."""
        ordered = sorted(self.parameters.items(), key=lambda item: item[0] != self.parent)
        return [parameter.design for _, parameter in ordered if hasattr(parameter, "design")]

    @property
    def common_variables(self) -> list[set[str]]:
        """The columns in the common terms of each of those."""
        return [_variables(design.common) for design in self.designs] or [set()]

    @property
    def mean_name(self) -> str:
        return str(self.parameters[self.parent].alias or self.parent)

    @property
    def mean_has_groups(self) -> bool:
        return self.designs[0].group is not None

    @property
    def outcome_limit(self) -> str | None:
        """Whether the outcome is censored, truncated or constrained."""
        kinds = "censored", "truncated", "constrained"
        return next((kind for kind in kinds if getattr(self.response, f"is_{kind}", False)), None)

    @property
    def weights(self) -> Array | None:
        """Those of `weighted(y, w)`."""
        is_weighted = getattr(self.response, "is_weighted", False)
        return self.outcome_and_second_column()[1] if is_weighted else None

    def outcome_and_second_column(self) -> tuple[Array, Array | None]:
        """The second has the trials of `p(y, n)`, or the weights of `weighted(y, w)`."""
        try:
            values = np.array(self.response.data, float)
        except AttributeError as error:  # as for C(y); the model's own fit fails alike
            raise ValueError(
                f"Bambi cannot code the outcome {self.response.name!r}. Make it a column of the "
                "data."
            ) from error
        values = values.reshape(len(values), -1)
        return values[:, 0], values[:, 1] if values.shape[1] > 1 else None

    @property
    def group_terms(self) -> list[Any]:
        """Terms such as `1|g`, of every parameter."""
        parts = (getattr(part, "group_specific_terms", {}) for part in self.parameters.values())
        return [term for terms in parts for term in terms.values()]

    @property
    def references(self) -> dict[str, str]:
        """The reference level of each term that is one factor in the treatment coding."""
        common = getattr(getattr(self.parameters[self.parent], "design", None), "common", None)
        found = {}
        for term in () if common is None else common.terms.values():
            if term.kind == "categoric":
                (factor,) = term.components
                matrix = factor.contrast_matrix.matrix  # (levels, columns)
                if len(uncoded := np.flatnonzero(~matrix.any(axis=1))) == 1:
                    found[term.name] = str(factor.levels[uncoded[0]])
        return found

    @cached_property
    def rows(self) -> "BambiRows":
        main, *others = (design.data for design in self.designs)
        more = {
            name: rows[name].array for rows in others if len(rows) == len(main) for name in rows
        }
        fitted = main.copy()
        for name, values in more.items():
            fitted[name] = values
        return BambiRows(fitted, self.model.data)


@dataclass(frozen=True)
class BambiRows:
    """The rows that a Bambi model was built on, and where they now are in its frame."""

    fitted: pd.DataFrame  # the formula's columns as they were then, without the dropped rows
    frame: pd.DataFrame  # every row and column, as they are now

    @property
    def labels(self) -> pd.Index:
        return self.fitted.index

    @property
    def n_dropped(self) -> int:
        """By dropna=True. The frame may have changed since, so only its incomplete rows count."""
        if len(self.frame) <= len(self.fitted):
            return 0
        return len(self.frame) - len(self._complete_rows())

    @cached_property
    def positions(self) -> Array | None:
        """The position in `frame` of each fitted row; None if that can no longer be told."""
        for positions in self._possible_positions():
            if all(self._agrees(name, positions) for name in self.fitted):
                return positions
        # Some columns were edited. A column with no ties can still show that no row has moved.
        in_turn = self._complete_rows()
        if self.frame.index[in_turn].equals(self.labels) and any(
            self._agrees(name, in_turn) and self.fitted[name].is_unique for name in self.fitted
        ):
            return in_turn
        return None

    def _possible_positions(self) -> Iterator[Array]:
        """By label, in turn, and by the rows' values."""
        index = self.frame.index
        if index.is_unique and index.nlevels == self.labels.nlevels:
            yield index.get_indexer(self.labels)
        yield self._complete_rows()
        if {*self.fitted} <= {*self.frame}:
            now, then = (
                pd.util.hash_pandas_object(rows[list(self.fitted)], index=False).to_numpy()
                for rows in (self.frame, self.fitted)
            )
            found = np.flatnonzero(np.isin(now, then))
            if len(found) == len(then) == len(np.unique(now[found])):
                yield found[pd.Index(now[found]).get_indexer(then)]

    def _complete_rows(self) -> Array:
        if len(self.frame) == len(self.fitted):
            return np.arange(len(self.frame))
        used = [name for name in self.fitted if name in self.frame]
        return np.flatnonzero(self.frame[used].notna().all(axis=1))

    def _agrees(self, name: str, positions: Array) -> bool:
        if len(positions) != len(self.fitted) or (positions < 0).any() or not self._now.has(name):
            return False
        now = self._now.column(name).iloc[positions]
        return bool(now.notna().all()) and np.array_equal(now, self.fitted[name])

    @cached_property
    def _now(self) -> Table:
        return as_table(self.frame.loc[:, ~self.frame.columns.duplicated()], "The model's data")

    @cached_property
    def table(self) -> Table:
        """Every column and index level, in the fitted rows."""
        then = as_table(self.fitted, "The model's data")

        def fetch(name: str) -> pd.Series:
            if name in then.names or (then.has(name) and name not in self._now.names):
                return then.column(name)
            if self.positions is None:
                raise ValueError(
                    f"The model's data frame was changed after the model was built, so its column "
                    f"{name!r} cannot be matched to the model's rows. Build the model again."
                )
            return self._now.column(name).iloc[self.positions].set_axis(self.labels)

        names = [*self._now.names, *then.names, *self._now.index_levels]
        return Table(list(dict.fromkeys(names)), len(self.fitted), fetch, self.labels)

    def require_known_order(self, argument: str, index: pd.Index | None) -> None:
        """Once rows have moved, a vector could be in the old order or the new, so needs labels."""
        positions = self.positions
        if positions is not None:
            is_in_order = (np.diff(positions) > 0).all()
            has_labels = index is not None and index.is_unique and self.labels.isin(index).all()
            if is_in_order or (has_labels and self.frame.index[positions].equals(self.labels)):
                return
        raise ValueError(
            "The model's data frame was sorted or changed after the model was built, so the order "
            f"of {argument} is unclear. Give the name of a column, or build the model again."
        )


def design_of_bambi_model(
    bambi_model: Any, family: FamilyName | None, missing: Missing, given: dict[str, Any]
) -> Design:
    """`given` has the other data arguments of `fit`, with None for those left out."""
    model, given = BambiModel(bambi_model), {k: v for k, v in given.items() if v is not None}
    model_family, matrices = _family(model), _design_matrices(model)
    common, rows, vectors = matrices.common, model.rows, _outcome_vectors(model, "counts" in given)
    if "exposure" in given and _has_kind(common, "offset"):
        raise TypeError("The Bambi model has an offset() of its own. Leave exposure out.")
    if "absorb" in given:
        raise TypeError("absorb does not work with a Bambi model. Fit a formula, as in y ~ x | g.")
    clashing = [name for name in given if name in _OF_THE_FORMULA or name in vectors]
    if family is not None and family_named(family) is not model_family:
        clashing.append("family")
    if clashing:
        raise TypeError(f"A Bambi model brings its own {listing(clashing)}. Leave that out.")
    if missing == "raise":
        _refuse_dropped_rows(rows)

    X, offset = _columns(common, None, len(rows.labels))
    if _has_kind(common, "offset"):
        vectors["offset"] = offset
    # Rows may be dropped or split, and only labels that are unique tell afterwards which they were.
    index = rows.labels if rows.labels.is_unique and rows.labels.nlevels == 1 else X.index
    if given.get("cluster") is False:
        del given["cluster"]
    elif matrices.group is not None and "cluster" not in given:
        vectors["cluster"] = _groupings(matrices.group, index)
    vectors["y"] = pd.Series(vectors["y"], index, name=model.response.name)
    vectors |= {role: _in_fitted_rows(role, values, rows, index) for role, values in given.items()}
    intercept = _has_kind(common, "intercept")
    design = design_in_memory(
        DataArguments(X.set_axis(index), vectors, None, None, intercept, missing, model_family)
    )

    assert design.labels is not None
    kept = index.get_indexer(design.labels)
    variables = rows.fitted[[name for name in rows.table.names if name in _variables(common)]]
    exposure = given.get("exposure")
    encoder = replace(
        design.encoder,
        has_offset_argument=exposure is not None,
        exposure_column=str(exposure) if is_name(exposure) else None,
        outcome_levels=_outcome_levels(rows.fitted, vectors["y"]),
        term_columns={term.name: _labels(term) for term in _terms_with_columns(common)},
        term_references=model.references,
        bambi_formula=bambi_model.formula.main,
        bambi_coding=BambiCoding(
            _with_factors(common, variables.iloc[kept]), partial(_new_columns, common)
        ),
    )
    n_missing = design.n_missing + rows.n_dropped
    return replace(design, encoder=encoder, labels=rows.labels[kept], n_missing=n_missing)


def _family(model: BambiModel) -> Family:
    family, members = _FAMILIES.get(model.link, (None, ()))
    if family is None or model.family not in members:
        raise ValueError(
            f"fit has no counterpart of the family {model.family!r} with the link {model.link!r}. "
            f"{_ROBUSTIFY}"
        )
    if model.outcome_limit:
        raise ValueError(f"fit has no counterpart of a {model.outcome_limit} outcome. {_ROBUSTIFY}")
    return family


def _design_matrices(model: BambiModel) -> Any:
    parameter = model.parameters[model.parent]
    if smooth := list(getattr(parameter, "hsgp_terms", {})):
        raise ValueError(f"fit has no counterpart of the term {listing(smooth)}. {_ROBUSTIFY}")
    if not hasattr(parameter, "design"):
        raise ValueError(f"This model's mean is not a linear predictor. {_ROBUSTIFY}")
    return parameter.design


def _outcome_vectors(model: BambiModel, has_counts: bool) -> dict[str, Any]:
    """y, with its weights or its trials.

    A beta-binomial model says that its trials are not independent, and `counts` repeats whole rows.
    For both, y is the proportion and the trials are its weight, which keeps the row as the unit.
    """
    response = model.response
    if response.term.kind == "categoric" and model.family != "bernoulli":
        raise ValueError(
            f"The outcome {response.name!r} is categorical, and the model's family is "
            f"{model.family!r}. For two levels, build the model with family='bernoulli'."
        )
    y, second = model.outcome_and_second_column()
    if second is None:
        return {"y": y}
    if model.weights is not None:
        return {"y": y, "weights": second}
    if model.family == "binomial" and not has_counts:
        return {"y": y, "trials": second}
    return {"y": y / np.where(second > 0, second, 1.0), "weights": second}


def _outcome_levels(fitted: pd.DataFrame, y: pd.Series) -> list[Any]:
    """From the data, as Bambi's versions differ in the level that they code as 1."""
    column = fitted.get(y.name)
    if column is None or column.dtype.kind in "biuf" or y.min() == y.max():
        return []
    levels = [column[y.to_numpy() == code].drop_duplicates() for code in (0, 1)]
    return [" or ".join(map(str, values)) for values in levels]


def _refuse_dropped_rows(rows: BambiRows) -> None:
    """Those that dropna=True left out, which the model's frame still has."""
    if len(rows.frame) > len(rows.fitted):
        absent = rows.frame[[name for name in rows.frame if name in rows.fitted]].isna()
        if (incomplete := absent.any(axis=1).to_numpy()).any():
            counts, examples = +Counter(absent.sum().to_dict()), rows.frame.index[incomplete][:5]
            MissingRows(int(incomplete.sum()), counts, tuple(examples)).report(
                "raise", len(rows.fitted)
            )


def _in_fitted_rows(role: str, given: Any, rows: BambiRows, index: pd.Index) -> Any:
    """An argument of `fit` on this index. It may name the frame's columns, or have all its rows."""
    if isinstance(given, list | tuple) and len(given) not in (len(rows.frame), len(rows.fitted)):
        is_of_vectors = all(is_name(member) or hasattr(member, "__len__") for member in given)
        if is_of_vectors and len(given) <= len(rows.table.names):
            return [_in_fitted_rows(role, member, rows, index) for member in given]
    if isinstance(given, str) and "^" in given and not rows.table.has(given):
        return _cells([name.strip() for name in given.split("^")], rows).set_axis(index)
    if is_name(given):
        name = rows.table.require(given)
        return rows.table.column(name).rename(name).set_axis(index)
    table = as_table(given, role)
    positions = _positions(role, table, rows)
    columns = {name: table.column(name).array[positions] for name in table.names}
    if len(columns) > 1 or isinstance(given, Mapping):
        return pd.DataFrame(columns, index)
    return pd.Series(columns[table.names[0]], index, name=table.names[0] if table.named else None)


def _positions(role: str, table: Table, rows: BambiRows) -> Array:
    """Where the fitted rows are in a vector: in turn if its labels are the frame's, or by label."""
    labels = table.index
    rows.require_known_order(role, labels)
    assert rows.positions is not None
    if table.length == len(rows.frame) and (labels is None or labels.equals(rows.frame.index)):
        return rows.positions
    if table.length == len(rows.fitted) and (labels is None or labels.equals(rows.labels)):
        return np.arange(table.length)
    if labels is None:
        raise ValueError(
            f"The model's data have {len(rows.frame):,} rows but {role} has {table.length:,}. "
            "Their lengths must match."
        )
    if not (labels.is_unique and rows.labels.is_unique and rows.labels.isin(labels).all()):
        raise ValueError(
            f"The model's data and {role} have different row labels. Rows are matched by label; "
            "to match them by position, pass .to_numpy()."
        )
    return labels.get_indexer(rows.labels)


def _cells(names: list[str], rows: BambiRows) -> pd.Series:
    """A number for each combination of the columns' labels; NaN where one is missing."""
    columns = [read_labels(name, rows.table.column(rows.table.require(name))) for name in names]
    codes = np.column_stack([column.codes for column in columns])
    cells = np.unique(codes, axis=0, return_inverse=True)[1].ravel()
    return pd.Series(cells, rows.labels, name="^".join(names)).where((codes >= 0).all(axis=1))


def _groupings(group: Any, index: pd.Index) -> pd.DataFrame:
    """The coarsest of nested grouping factors, and all of crossed ones."""
    factors = []
    for term in group.terms.values():
        codes = np.asarray(term.factor.data.argmax(axis=1)).ravel()
        factors.append(pd.Series(np.asarray(term.groups)[codes], index, name=term.factor.name))
    return pd.DataFrame(coarsest(factors))


def is_nested(inner: Any, outer: Any) -> bool:
    """Whether each group of the first vector lies within one of the second."""
    first, second = (pd.factorize(np.asarray(values))[0] for values in (inner, outer))
    return bool((second == second[np.unique(first, return_index=True)[1]][first]).all())


def coarsest(groupings: list[pd.Series]) -> dict[str, pd.Series]:
    """By name: those that lie within no other."""
    kept: dict[str, pd.Series] = {}
    for values in sorted(groupings, key=pd.Series.nunique):
        if not any(is_nested(values, outer) for outer in kept.values()):
            name = str(values.name)
            kept[f"{name} {len(kept) + 1}" if name in kept else name] = values
    return kept


# `common` is formulae's matrix of the common terms, or None if the model has none.


def _terms(common: Any) -> list[Any]:
    return [] if common is None else list(common.terms.values())


def _terms_with_columns(common: Any) -> list[Any]:
    return [term for term in _terms(common) if term.kind not in ("intercept", "offset")]


def _has_kind(common: Any, kind: str) -> bool:
    return any(term.kind == kind for term in _terms(common))


def _variables(common: Any) -> set[str]:
    return {name for term in _terms(common) for name in term.var_names}


def _labels(term: Any) -> list[str]:
    width = term.data.shape[1] if term.data.ndim > 1 else 1
    return term.labels if len(term.labels) == width else [f"{term.name}[{k}]" for k in range(width)]


def _with_factors(common: Any, variables: pd.DataFrame) -> pd.DataFrame:
    """Numbers too are levels inside C(), and no curve can pass between them."""
    parts = [part for term in _terms(common) for part in getattr(term, "components", ())]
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
                columns |= zip(_labels(term), part.T, strict=True)
    return pd.DataFrame(columns, range(n_rows)), offset


def _new_columns(common: Any, new: pd.DataFrame) -> tuple[pd.DataFrame, Array]:
    complete = new.dropna()
    if not len(complete):
        raise ValueError("Every new row has a missing value. Fill them.")
    if unsteady := [term.name for term in _terms(common) if not _is_rowwise(term, common)]:
        raise ValueError(
            f"The value of {listing(unsteady)} in one row depends on the other rows, or on "
            "something that has changed since, so new rows cannot be coded like the fitted ones. "
            "Use center(), scale() or bs(), or add the term to the data as a column, and fit again."
        )
    columns, offset = _columns(common if _variables(common) else None, complete, len(complete))
    offsets = pd.Series(offset, complete.index).reindex(new.index)
    return columns.set_axis(complete.index).reindex(new.index), offsets.to_numpy()


def _is_rowwise(term: Any, common: Any) -> bool:
    """Whether a fitted row, alone, gets the value that it had among all the others.

    The rows where the term is least and greatest show any mean, rank, bound or lag that it takes.
    """
    if not any(hasattr(part, "call") for part in getattr(term, "components", ())):
        return True
    fitted = np.asarray(common.design_matrix[:, common.slices[term.name]], float)
    ends = fitted[:, [0, -1]]
    for row in {*ends.argmin(axis=0), *ends.argmax(axis=0), len(fitted) // 2}:
        twice = common.data.iloc[[row, row]].reset_index(drop=True)  # one row would be squeezed
        try:
            with np.errstate(all="ignore"):
                alone = np.asarray(term.eval_new_data(twice), float).reshape(2, -1)
        except (IndexError, KeyError, ValueError):  # as from quantiles of a single value
            return False
        if not np.allclose(alone, fitted[row], 1e-7, 1e-9 * np.abs(fitted).max()):
            return False
    return True
