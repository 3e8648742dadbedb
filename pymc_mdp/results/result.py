"""Read a result, fresh or from a file, back into the core's objects."""

import json
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core.checks.family_likelihood import Classical, classical_errors
from ..core.checks.reliability import Isolation
from ..core.closed_form import ClosedForm, unit_rows
from ..core.corrections import Correction, correction_named
from ..core.cr2.dof import CommonDof, Dof
from ..core.data.absorbed import Projection
from ..core.data.problem import LeastSquaresProblem
from ..core.data.rows import ArrayRows, Block
from ..core.estimator import Bound, effective_dof
from ..core.linalg import Array
from ..core.prior.imaginary import Imaginary
from ..core.prior.precision import AlphaMoments
from ..core.refits.ols import Ols, ordinary_least_squares
from ..core.sandwich import Sandwich, sandwich
from ..core.solve.families import Family, family_named
from ..core.solve.identification import Estimability, Spanned
from ..core.solve.least_squares import Unpenalised, unpenalised
from ..core.solve.newton import unpenalised_at
from ..core.solve.regression import Regression, WorkingModel, set_up_regression
from ..core.units.declaration import declared_dependence
from ..core.units.dependence import Dependence
from ..inputs.encoder import Encoder
from ..inputs.formula.frozen import probe_rows, same_values
from ..inputs.groups import Grouping
from ..inputs.new_rows import encode_new
from ..support.messages import listing, unknown_name
from . import fitted, validation
from .container import InferenceData, groups_of, made_by, require_dims
from .saved_encoder import encoder_from_json, evaluable_encoder

# The saved names of a block's arrays, which are those of its fields.
_BLOCK_KEYS = (
    "X", "weights", "counts", "clusters", "offset", "levels", "trials", "periods", "strata",
)  # fmt: skip
# A file can claim any number of draws that it no longer holds.
_MOST_REGENERATED, _MOST_THINNING = 100_000, 100


class DataUnavailable(ValueError):
    """The rows that were fitted are not in the result."""


def _as_positions(labels: Array) -> Array:
    is_count = labels.dtype.kind in "iu" and labels.min() >= 0
    return labels if is_count else np.arange(len(labels))


def _changed_data() -> DataUnavailable:
    return DataUnavailable(
        "The data have changed since the fit (a result refers to large arrays instead of copying "
        "them). Fit again."
    )


def _check_fingerprint(problem: LeastSquaresProblem, saved: Array) -> None:
    if not np.allclose(problem.fingerprint(), saved, 1e-9, 0):
        raise _changed_data()


class Result:
    def __init__(self, idata: InferenceData, needs_coefficients: bool = True) -> None:
        self.groups = groups_of(idata)
        if (function := made_by(self.groups)) not in ("fit", None):
            raise ValueError(
                f"idata is a result of {function}, and this needs one of pymc_mdp.fit. Read it "
                "with summary or plot_forest, or work with its draws."
            )
        if function is None:
            raise ValueError(
                "idata is not a whole result of pymc_mdp.fit: it lacks the groups 'fit' and "
                "'fit_state'. To thin one, use .isel(draw=slice(None, None, 2)); to set a PyMC or "
                "Bambi result beside one, use compare or align."
            )
        self.fit = self.groups["fit"]
        self.state, self._deleted = fitted.whole_state(self.groups)
        self._rows_are_checked = False
        self.attrs: dict[Any, Any] = self.fit.attrs
        validation.check_attributes(self.fit, self.state)
        if self.is_resampled and "sample_stats" in self.groups:
            validation.check_draw_flags(self.groups["sample_stats"])
        if self.names:
            require_dims(self.fit, "coef")
        self._lengths = validation.check_arrays(self.fit, self.state, self.encoder)
        if needs_coefficients:
            self.require_coefficients()

    def require_coefficients(self) -> None:
        if not self.names:
            raise ValueError(
                "This fit has absorbed effects alone, and no coefficients. Use predict, or fit "
                "again with a covariate."
            )

    @property
    def is_resampled(self) -> bool:
        return bool(self.attrs["method"] != "sandwich")

    @property
    def family(self) -> Family:
        return family_named(self.attrs.get("family", "gaussian"))

    @property
    def event(self) -> str | None:
        """Which level is 1, for an outcome of two levels."""
        success = self.attrs.get("success")
        return None if success is None else f"{self.attrs['outcome']} = {success}"

    def require_linear(self, function: str) -> None:
        if not self.family.is_linear:
            raise ValueError(
                f"{function} has no meaning with family={self.family.name!r}: it rests on linear "
                "least squares. Fit the outcome with family='gaussian' for it."
            )

    def require_no_effects(self, function: str, reason: str) -> None:
        if self.encoder.effects:
            raise ValueError(
                f"{function} does not work with absorbed effects: {reason}. Write them as C() "
                "terms for it."
            )

    def _require_kept(self, key: str, what: str) -> None:
        if key in self._deleted:
            raise DataUnavailable(
                f"This needs {what}, which went with the result's group 'constant_data'. Use the "
                "whole result."
            )

    @cached_property
    def projection(self) -> Projection | None:
        """On the absorbed effects; under a family, that of the working rows at the estimate."""
        self._require_kept("effect0_table", "the absorbed effects")
        count = len(self.encoder.effects)
        return fitted.read_projection(self.state, count) if count else None

    @property
    def effect_levels(self) -> list[Grouping]:
        effects = range(len(self.encoder.effects))
        return [fitted.read_grouping(self.state, f"effect{j}") for j in effects]

    @property
    def spanned(self) -> Spanned | None:
        """The columns left out for being spanned."""
        return fitted.read_part(self.state, fitted.SPANNED)

    def cluster_labels(self) -> list[tuple[str, pd.Index]]:
        """Each clustering's name and labels."""
        count = len(self.regression.rows.groups.clusters)
        names = str(self.attrs.get("clustered_by", "cluster")).split(", ", count - 1)
        saved = [fitted.read_grouping(self.state, f"clustering{j}") for j in range(count)]
        if len(names) < count or not all(grouping.labels for grouping in saved):
            raise validation.Damaged("cluster")
        return [(names[j], grouping.names()) for j, grouping in enumerate(saved)]

    @property
    def mean_weight(self) -> float:
        """Of the weights as the user gave them; those kept have mean one."""
        return float(self.state.attrs.get("mean_weight", 1.0))

    @property
    def correction(self) -> Correction:
        saved = fitted.CORRECTION_FLAGS.items()
        flags: dict[str, Any] = {name: key in self.state.attrs for name, key in saved}
        return replace(correction_named(self.attrs["correction"]), **flags)

    @property
    def alpha_moments(self) -> AlphaMoments:
        return AlphaMoments(
            float(self.state.attrs["shrinkage"]), float(self.state.attrs["divisor"])
        )

    @property
    def prior(self) -> fitted.SavedPrior | None:
        """Alpha's prior; None if alpha is fixed, and then it is `alpha_moments.prior_strength`."""
        return fitted.read_prior(self.state)

    @property
    def bound(self) -> Bound | None:
        """The bound that alpha="auto" set; None if the user chose the prior or the baseline."""
        if "bound_reason" not in self.state.attrs:
            return None
        return Bound(float(self.state.attrs["prior_upper"]), self.state.attrs["bound_reason"])

    def draw_positions(self) -> tuple[Array, int]:
        """Where the present draws stood among all that the fit made, and how many those were."""
        beta = self.draws()
        chains, draws = (_as_positions(beta[dim].values) for dim in ("chain", "draw"))
        n_chains = max(int(self.state.attrs.get("chains", 0)), int(chains.max()) + 1)
        n_draws = max(int(self.state.attrs.get("draws", 0)), int(draws.max()) + 1)
        size, present = n_chains * n_draws, len(chains) * len(draws)
        if size > max(_MOST_REGENERATED, _MOST_THINNING * present):
            raise ValueError(
                f"This result holds {present:,} of what its labels and attributes say were "
                f"{size:,} draws, and all of those would have to be made again. Pass the whole "
                "result and thin the answer, or fit with fewer draws."
            )
        return (chains.astype(np.intp)[:, None] * n_draws + draws.astype(np.intp)).ravel(), size

    @property
    def fingerprint(self) -> Array:
        """The working columns' lengths, then 2 plus their cosines with y."""
        return self.state["fingerprint"].values

    @property
    def seed(self) -> int:
        """Regenerates the closed form's normal draws."""
        return int(self.state.attrs["seed"])

    @property
    def _came_from_dask(self) -> bool:
        """Such a result has no rows, so holds its least-squares fit instead."""
        return "ols_beta" in self.state

    @cached_property
    def encoder(self) -> Encoder:
        return encoder_from_json(self.state.attrs["encoder"])

    def evaluable_encoder(self, formula: str | None) -> Encoder:
        """The encoder for new rows, once the user's functions have proved to be unchanged."""
        live = self.state["gamma"].encoding.get("live_encoder")
        encoder = evaluable_encoder(self.state.attrs["encoder"], live, formula)
        frozen = encoder.formula
        if frozen is None or not (frozen.objects and frozen.is_rowwise):
            return encoder
        if not (frozen.gives(frozen.probe) if frozen.probe else self._codes_its_rows(encoder)):
            raise frozen.changed_error()
        return encoder

    def _codes_its_rows(self, encoder: Encoder) -> bool:
        """Whether the encoder gives the fitted design again, as far as the result can tell."""
        inputs = self.formula_inputs()
        if not (inputs and inputs.keys() >= {*encoder.inputs}):
            return True
        X = self.groups["constant_data"]["X"].values
        rows = probe_rows(len(X))
        probe = {name: values[rows] for name, values in inputs.items()}
        return same_values(encode_new(encoder, probe, "the fitted rows").X, X[rows])

    def formula_inputs(self) -> dict[str, Any]:
        """Those of a formula's variables that the result keeps: numbers and factors."""
        if not (self.encoder.formula and self.holds_rows):
            return {}
        self._check_rows()
        data, levels = self.groups["constant_data"], self.encoder.input_levels
        X = data["X"].values
        inputs: dict[str, Any] = {name: X[:, k] for name, k in self.encoder.plain_inputs.items()}
        for k, name in enumerate(data["input"].values.tolist() if "inputs" in data else ()):
            inputs[name] = data["inputs"].values[:, k]
            if name in levels:
                inputs[name] = pd.Categorical.from_codes(inputs[name].astype(int), levels[name])
        return {name: inputs[name] for name in self.encoder.inputs if name in inputs}

    @cached_property
    def names(self) -> list[str]:
        return self.encoder.coefficients

    @property
    def terms(self) -> dict[str, list[str]]:
        """Each term's columns, as the user's formula or Bambi model has the terms."""
        return self.encoder.term_columns or self.encoder.terms

    def columns_of(self, name: object, what: str) -> list[int]:
        """The positions of a coefficient, or of all that belong to a term such as a factor."""
        terms = self.terms
        if isinstance(name, str) and name not in self.names and name not in terms:
            name = self.encoder.respelled(name)
        coded = [k for k in terms if k in self.encoder.levels and k.startswith(f"C({name},")]
        if len(coded) == 1 and not {str(name), f"C({name})"} & {*terms, *self.names}:
            name = coded[0]  # a factor with a chosen reference, as in C(event, -1)
        members = (
            [name]
            if name in self.names
            else terms.get(str(name)) or terms.get(f"C({name})") or terms.get(f"factor({name})", [])
        )
        if positions := [k for k, label in enumerate(self.names) if label in members]:
            return positions
        if str(name) in self.encoder.constants:
            raise ValueError(f"The {what} {name!r} is constant, so was left out of the fit.")
        if {*members, str(name)} & {*self.encoder.absorbed, *self.encoder.effect_labels}:
            raise ValueError(f"The {what} {name!r} is absorbed, so has no coefficient.")
        raise unknown_name(what, name, dict.fromkeys([*self.names, *terms]))

    @cached_property
    def closed_form(self) -> ClosedForm:
        saved = fitted.read_closed_form(self.state)
        return replace(saved, excess=self._excess) if "has_excess" in self.state.attrs else saved

    def _excess(self, contrasts: Array) -> Array:
        if self._came_from_dask:
            raise DataUnavailable(
                "With time, each contrast or prediction has an interval of its own, which needs "
                "the rows, and a result from Dask input does not hold them. Load the data with "
                ".compute(), or give lags= too."
            )
        excess = self.sandwich.posterior.excess
        return np.zeros(len(contrasts)) if excess is None else excess(contrasts)

    @property
    def times(self) -> Array | None:
        """(periods,): the distinct values of `time`, as numbers."""
        return fitted.optional_array(self.state, "times")

    @property
    def most_restrictions(self) -> float:
        """That the covariance can carry."""
        clusters = self.attrs["n_clusters"]
        return self.state.attrs.get("most_restrictions", clusters - 1 if clusters else np.inf)

    @property
    def errors(self) -> str:
        """The kind of dependence, in words."""
        return str(self.attrs["errors"])

    def with_intercept(self, X: Array) -> Array:
        """Rows of covariates as contrasts of the coefficients."""
        return np.column_stack([np.ones(len(X)), X]) if self.closed_form.centring.intercept else X

    @property
    def isolation(self) -> Isolation | None:
        self._require_kept("isolation_directions", "the rows of leverage near one")
        return fitted.read_part(self.state, fitted.ISOLATION)

    @property
    def imaginary(self) -> Imaginary:
        return fitted.read_imaginary(self.state)

    def draws(self, names: list[str] | None = None) -> xr.DataArray:
        """`beta` as (chain, draw, coef)."""
        if "posterior" not in self.groups:
            raise ValueError("This result has lost its 'posterior' group. Fit again.")
        require_dims(self.groups["posterior"], "chain", "draw")
        if self.names:
            require_dims(self.groups["posterior"], "coef")
        validation.check_coefficient_draws(self.groups["posterior"])
        beta = self.groups["posterior"]["beta"].transpose("chain", "draw", "coef")
        wanted = self.names if names is None else names
        present = beta["coef"].values.tolist()
        if absent := set(wanted) - set(present):
            raise ValueError(
                f"The draws of {listing(sorted(absent))} were selected away. Pass the whole result."
            )
        return beta if present == wanted else beta.sel(coef=wanted)

    @property
    def row_labels(self) -> pd.Index:
        self._check_rows()
        return self.groups["observed_data"].get_index("obs")

    @cached_property
    def regression(self) -> Regression:
        """The fitted rows, checked against what the fit saw."""
        self._check_rows()
        data, centring = self.groups["constant_data"], self.closed_form.centring
        arrays: dict[str, Any] = {name: data[name].values for name in _BLOCK_KEYS if name in data}
        if "cluster" in data:
            arrays["clusters"] = data["cluster"].values[:, None]
        rows = ArrayRows(Block(y=self.groups["observed_data"]["y"].values, **arrays))
        errors = fitted.optional_array(self.state, "stored_errors")
        try:
            regression = set_up_regression(
                rows, self.names, centring.intercept, self.family, centring.shift, errors
            )
        except ValueError:
            raise _changed_data() from None
        _check_fingerprint(regression.problem, self.fingerprint)
        return regression

    @property
    def holds_rows(self) -> bool:
        return {"observed_data", "constant_data"} <= self.groups.keys()

    def _check_rows(self) -> None:
        if self._rows_are_checked:
            return
        if not self.holds_rows:
            raise DataUnavailable(
                "This needs the fitted rows, and the result does not hold them: it came from Dask "
                "input, or its data groups were removed. Fit data in memory, such as a sample."
            )
        try:
            validation.check_rows(self.groups, self._lengths)
        except validation.Damaged as error:
            raise DataUnavailable(f"The data have changed since the fit. {error}") from None
        # The fingerprint does not see a new order of the rows, or a shift that effects absorb.
        for name, values in fitted.data_arrays(self.groups).items():
            saved = fitted.optional_array(self.state, f"checksum_{name}")
            if saved is not None and saved.tolist() != fitted.checksum(values):
                raise _changed_data()
        self._rows_are_checked = True

    @property
    def working_at(self) -> Array | None:
        """A family's centred coefficients, then its absorbed effects."""
        return fitted.optional_array(self.state, "working_at")

    @property
    def block(self) -> Block:
        """The fitted rows, with y and the offset as the user gave them."""
        return self.regression.rows.whole()

    @cached_property
    def problem(self) -> LeastSquaresProblem:
        """The linear problem: y less its offset, or a family's working model at the estimate."""
        if self.family.is_linear:
            return self.regression.problem
        problem = self.regression.working_model(self.state["working_at"].values).problem
        _check_fingerprint(problem, self.state["working_fingerprint"].values)
        return problem

    @cached_property
    def unpenalised_model(self) -> WorkingModel:
        at = fitted.optional_array(self.state, "unpenalised_at")
        if at is None:
            return WorkingModel(self.regression.problem)
        return self.regression.working_model(at)

    @cached_property
    def unpenalised(self) -> Unpenalised:
        is_separated = "separated" in self.state
        return unpenalised_at(self.unpenalised_model, self.estimability if is_separated else None)

    @cached_property
    def estimability(self) -> Estimability:
        saved = fitted.read_estimability(self.state)
        if "span_is_unsaved" in self.state.attrs:
            with suppress(DataUnavailable):
                found = unpenalised(self.regression.problem).estimability
                return replace(found, separation=saved.separation)
        return saved

    @cached_property
    def dependence(self) -> Dependence:
        lags, sizes = self.attrs.get("lags"), fitted.optional_array(self.state, "stratum_sizes")
        return declared_dependence(self.regression.rows, sizes, None if lags is None else int(lags))

    @cached_property
    def sandwich(self) -> Sandwich:
        imaginary = self.regression.working_imaginary(self.imaginary, self.working_at)
        return sandwich(
            self.problem, self.dependence, imaginary, self.alpha_moments, self.correction
        )

    def ols(self) -> Ols:
        """The fit with no prior; under a family, the maximum-likelihood one."""
        if self._came_from_dask:
            self._require_kept("ols_directions", "the rows of leverage near one")
            return fitted.read_ols(self.state, self.closed_form.centring, self.estimability)
        return ordinary_least_squares(
            self.unpenalised_model.problem, self.dependence, self.unpenalised
        )

    def classical(self) -> tuple[Classical, Array]:
        """The textbook model of the errors, and its sds (K,) of the fit with no prior."""
        if self._came_from_dask and "classical" in self.state:
            model, plain = Classical(*self.state["classical"].values), self.ols().plain
        else:
            problem, plain = self.unpenalised_model.problem, self.unpenalised
            model = classical_errors(self.regression, problem, plain, self.mean_weight)
        return model, model.sd(plain, self.closed_form.centring)

    @property
    def warnings(self) -> list[str] | None:
        """Those of `fit` about its answer, which only a result from Dask input may keep."""
        try:
            saved = json.loads(self.state.attrs.get("findings", "null"))
            return None if saved is None else [str(text) for text in saved]
        except (TypeError, ValueError, RecursionError):
            raise validation.Damaged("findings") from None

    def degrees_of_freedom(self, contrasts: Array) -> Array:
        """(m,): of contrasts (m, K); infinite for normal margins."""
        if not self.correction.is_student:
            return np.full(len(contrasts), np.inf)
        dof, whitened = self._dof(contrasts)
        return dof.each(whitened)

    def wishart_dof(self, contrasts: Array) -> float:
        """Of the estimated covariance of independent contrasts, whatever the fit's margins."""
        dof, whitened = self._dof(contrasts)
        if self.correction.leverage_power or self.correction.is_automatic:
            whitened = np.linalg.qr(whitened.T)[0].T
        return dof.joint(whitened)

    def _dof(self, contrasts: Array) -> tuple[Dof, Array]:
        """With the contrasts as it takes them. Without the rows, it is what the fit has saved."""
        if "common_dof" in self.state.attrs:
            return CommonDof(float(self.state.attrs["common_dof"])), contrasts
        try:
            return self._dof_from_rows, unit_rows(self.sandwich.influence.whitened(contrasts))
        except DataUnavailable:
            saved = fitted.read_part(self.state, fitted.DOF_TABLE)
            if not (dof := saved or fitted.read_part(self.state, fitted.DOF_BOUND)):
                raise
        working = self.closed_form.centring.centre_contrasts(contrasts)
        return dof, unit_rows(working @ self.state["whitener"].values)

    @cached_property
    def _dof_from_rows(self) -> Dof:
        return effective_dof(self.sandwich)
