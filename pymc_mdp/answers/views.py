"""One view of every kind of result, which `summary`, `report`, `table` and the plots ask.

A kind of result is a subclass of `View`, or of `DrawsView` if it is its draws, in `_VIEWS`.
"""

import re
from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial
from typing import Any, get_args

import numpy as np
import pandas as pd
import xarray as xr

from ..core.jackknife.calibration import (
    AS_DUE,
    OFF_CENTRE,
    TOO_NARROW,
    TOO_WIDE,
    UNIT_LATENT,
    Calibration,
)
from ..core.linalg import Array
from ..core.refits.ols import Ols
from ..inputs.encoder import Encoder
from ..results.bootstrapped import Bootstrapped
from ..results.container import InferenceData, groups_of, is_container, made_by, make_container
from ..results.result import DataUnavailable, Result
from ..results.robustified import Robustified
from ..sampled.posterior_variables import is_bambi, variables_of
from ..sampled.term_labels import columns_by_level
from ..support.messages import listing, warn
from ..support.options import CorrectionName
from .contrasts import Contrast, exact_ends, read_contrasts, require_tangents, tangents
from .estimability import warn_of_prior_only
from .factor_levels import FactorTerm, factor_terms
from .facts import Facts, recorded
from .intervals import Estimates, coefficient_table, combination_estimates
from .predict import prediction_table

RATIOS = {"bernoulli": "odds ratio", "poisson": "rate ratio"}
_RATIOS_BY_LINK = {"logit": "odds ratio", "log": "ratio of means"}
_ANY_RATIO = "exponentiated estimate"
_FAMILIES = {
    "gaussian": ("Linear", "identity"),
    "bernoulli": ("Logistic", "logit"),
    "poisson": ("Poisson", "log"),
}
_RESAMPLED = {"dirichlet": "Dirichlet-process draws", "polya": "Polya-urn bootstrap draws"}
_CORRECTIONS = {
    "none": " of Karabatsos (2016)",
    "cosines": "",
    "survey": "",
    "small_sample": " with the small-sample correction",
    "shrinkage": ", allowing for the bias of shrinkage",
}
_REASONS = {
    "none": ", as no {unit} has enough leverage for a correction to matter",
    "small_sample": ", as some {unit} has a leverage over 0.01",
    "survey": ", with each estimate's own degrees of freedom",
}
_BOOTSTRAPS = {"dirichlet": "Bayesian bootstrap", "polya": "Polya-urn bootstrap"}
_FLAWS = {
    AS_DUE: "",
    TOO_NARROW: ", draws too narrow",
    TOO_WIDE: ", draws too wide",
    OFF_CENTRE: ", draws off centre",
}
_MODELS = {
    "": "A sampled model, checked for overconfidence",
    "sandwich": "A PyMC or Bambi model, with robust intervals",
    "dirichlet": "A model refitted under Dirichlet weights",
}


class View(ABC):
    """K labelled quantities, their joint uncertainty, and the facts of the analysis."""

    are_coefficients = True  # of a model, so that other models' can be matched to them
    is_widened = False  # whether they are all of a sampled model's parameters, calibrated
    regression: Result | None = None  # a fit on columns, against which others can be checked

    def __init__(self, idata: InferenceData) -> None:
        self.idata = idata

    @property
    @abstractmethod
    def labels(self) -> list[str]:
        """(K,): what a contrast may name."""

    @property
    @abstractmethod
    def facts(self) -> Facts: ...

    @abstractmethod
    def estimates(self, prob: float) -> pd.DataFrame:
        """By label: `mean`, `sd`, `lower` and `upper`, and perhaps more."""

    @abstractmethod
    def read(self, spec: Any) -> tuple[list[Contrast], list[str]]:
        """The contrasts that a user wrote, and their labels."""

    @abstractmethod
    def tabulated(self, contrasts: list[Contrast], labels: pd.Index, prob: float) -> pd.DataFrame:
        """Of those: by their draws if the result is draws, or else by the delta method."""

    def summary(self, prob: float) -> pd.DataFrame:
        return self.estimates(prob)

    def contrasts(self, spec: Any, prob: float) -> pd.DataFrame:
        return self._checked(*self.read(spec), prob)

    def _checked(self, contrasts: list[Contrast], labels: list[str], prob: float) -> pd.DataFrame:
        """Their table, with a warning where a denominator may be zero."""
        for contrast, label in zip(contrasts, labels, strict=True):
            if below := [*contrast.denominators]:
                ends = self.tabulated(below, pd.Index([label] * len(below)), prob)
                if ((ends["lower"] <= 0) & (ends["upper"] >= 0)).any():
                    warn(
                        f"The interval of a denominator in {label!r} holds zero, so the data do "
                        "not bound the ratio, and its figures mislead. Report a difference."
                    )
        return self.tabulated(contrasts, pd.Index(labels, name="contrast"), prob)

    @property
    def ratio(self) -> str:
        """What an exponentiated estimate is; empty if it has no meaning."""
        return _ANY_RATIO

    @property
    def auxiliary(self) -> list[str]:
        """The labels that are no coefficients, such as a noise's sd, and so have no ratio."""
        return []

    @property
    def unit_effects(self) -> list[str]:
        """The labels that each belong to one group, unless there are no others."""
        return []

    @property
    def factors(self) -> dict[str, FactorTerm]:
        """By term: the labels that are the levels of one factor."""
        return {}

    def warn_of_prior_only(self, labels: Iterable[str], model: str = "") -> list[str]:
        """Those of these that the data do not determine."""
        return []

    def respelled(self, known: list[str]) -> dict[str, str]:
        """The labels that plainly name one of these coefficients, each with that one."""
        return {}

    def parameters(self) -> InferenceData:
        """The result without the fitted values that its posterior may hold."""
        return self.idata

    def with_origin(self) -> dict[str, InferenceData]:
        """By name: the result, after the one that it was made from if it holds that."""
        return {"MDP": self.idata}


class FitView(View):
    def __init__(self, idata: InferenceData) -> None:
        super().__init__(idata)
        self.result = self.regression = Result(idata, needs_coefficients=False)

    @property
    def labels(self) -> list[str]:
        return self.result.names

    def estimates(self, prob: float) -> pd.DataFrame:
        return coefficient_table(self.result, prob)

    def summary(self, prob: float) -> pd.DataFrame:
        table = self.estimates(prob).join(self._ols(self.labels, Ols.coefficients))
        self.warn_of_prior_only(table.index)
        return table.rename_axis(columns=self.result.event)

    @cached_property
    def beta(self) -> Array:
        """(K,): the estimate, whatever has been selected."""
        closed_form = self.result.closed_form
        return closed_form.centring.beta(closed_form.centred_beta)

    def read(self, spec: Any) -> tuple[list[Contrast], list[str]]:
        self.result.require_coefficients()
        points = self.beta[None]
        if self.result.is_resampled:
            points = np.vstack([points, *self.result.draws().values])
        contrasts, labels = read_contrasts(spec, self.result.encoder, points)
        require_tangents(contrasts, labels)
        return contrasts, labels

    def tabulated(self, contrasts: list[Contrast], labels: pd.Index, prob: float) -> pd.DataFrame:
        weights, constants = tangents(contrasts, self.beta)
        linear = combination_estimates(self.result, weights, labels).shifted(constants)
        if linear.draws is None:
            return linear.table(labels, prob)
        draws = np.column_stack([contrast.values[1:] for contrast in contrasts])
        table = _finite_table(np.where(np.isnan(linear.mean), np.nan, draws), labels, prob)
        table.loc[np.isnan(linear.sd), ["sd", "effect_size", "lower", "upper"]] = np.nan
        return table.assign(dof=np.nan)

    def contrasts(self, spec: Any, prob: float) -> pd.DataFrame:
        def without_prior(ols: Ols) -> tuple[Array, Array]:
            contrasts = read_contrasts(spec, self.result.encoder, ols.beta[None])[0]
            weights, constants = tangents(contrasts, ols.beta)
            mean, sd = ols.combinations(weights)
            return mean + constants, sd

        def values(text: str, points: Array) -> Array:
            return read_contrasts(text, self.result.encoder, points)[0][0].values

        spec = list(spec) if isinstance(spec, Iterator) else spec  # it is read again
        contrasts, labels = self.read(spec)
        table, ends = self._checked(contrasts, labels, prob), ["lower", "upper"]
        for k, contrast in enumerate(contrasts):
            if not (contrast.is_linear or self.result.is_resampled):  # so its label is its text
                steps = (table[ends].iloc[k] - table["mean"].iloc[k]).to_numpy()
                exact = exact_ends(contrast, steps, self.beta, partial(values, labels[k]))
                if exact is not None:
                    table.iloc[k, table.columns.get_indexer(ends)] = exact
        table[["ols", "ols_se"]] = self._ols([*table.index], without_prior).to_numpy()
        return table.rename_axis(columns=self.result.event)

    def _ols(self, labels: list[str], pick: Callable[[Ols], tuple[Array, Array]]) -> pd.DataFrame:
        try:
            mean, sd = pick(self.result.ols())
        except DataUnavailable as reason:
            warn(f"The columns 'ols' and 'ols_se' are NaN. {reason}")
            mean = sd = np.full(len(labels), np.nan)
        return pd.DataFrame({"ols": mean, "ols_se": sd}, labels)

    @property
    def ratio(self) -> str:
        is_logged = re.fullmatch(r"((np|numpy)\.)?log\(.*\)", str(self.result.attrs["outcome"]))
        return RATIOS.get(self.result.family.name, "ratio of geometric means" if is_logged else "")

    @property
    def factors(self) -> dict[str, FactorTerm]:
        return factor_terms(self.result)

    def warn_of_prior_only(self, labels: Iterable[str], model: str = "") -> list[str]:
        return warn_of_prior_only(self.result, labels, model)

    @cached_property
    def facts(self) -> Facts:
        result, attrs = self.result, self.result.attrs
        (kind, link), method = _FAMILIES[result.family.name], attrs["method"]
        if attrs["correction"] in get_args(CorrectionName):
            method += f", {attrs['correction']}"
        known = recorded({"formula": result.encoder.bambi_formula or ""} | attrs)
        known |= {"family": f"{result.family.name}, {link} link", "errors": result.errors}
        known["outcome"] = result.event or attrs["outcome"]
        held = result.groups.get("constant_data", xr.Dataset())
        if "counts" in held and held["counts"].sum() == attrs["n"]:
            # A row of trials is held twice: as its successes and as its failures.
            shares = held["counts"] / held["trials" if "trials" in held else "counts"]
            known["n_rows"] = int(np.nan_to_num(shares.sum()).round())
        title = f"{kind} regression with robust intervals"
        return Facts(title, method, self._interval(), *self._prior(), **known)

    def _interval(self) -> str:
        result, name = self.result, self.result.correction.name
        if result.is_resampled:
            count = np.prod(result.draws([]).shape[:2])
            return f"from the quantiles of {count:,} {_RESAMPLED[result.attrs['method']]}"
        margins = "Student t" if np.isfinite(result.fit["dof"].values).any() else "normal"
        correction = _CORRECTIONS.get(name, f" with the {name.upper()} correction")
        if not result.correction.is_automatic:
            return f"{margins}, from the sandwich{correction}, as was asked"
        unit = "cluster" if result.attrs["n_clusters"] else "row"
        return f"{margins}, from the sandwich{correction}{_REASONS.get(name, '').format(unit=unit)}"

    def _prior(self) -> tuple[str, str]:
        """As it was asked for, and what that came to."""
        attrs, alpha = self.result.attrs, float(self.result.fit["alpha_mean"])
        asked, baseline = attrs["alpha_prior"], attrs["baseline"]
        how = {"loo": "chosen by leave-one-out", "fixed": "fixed"}
        how["auto"] = "set to be weak" if self.result.bound else "under a uniform prior"
        chosen = how.get(asked, f"under {asked}")
        if asked == "fixed":
            asked = f"alpha = {attrs['alpha']:g}"
        if baseline == "RidgeBaseline":
            baseline = "a ridge"
        else:
            asked += f", {baseline}"
        weight = f"{baseline} with the weight of {alpha:.3g} rows (alpha, {chosen})"
        return asked, weight if alpha else "none (alpha = 0)"


class DrawsView(View):
    """A result that is its draws."""

    @abstractmethod
    def draws(self) -> Array:
        """A row for each draw, and a column for each label."""

    @property
    def terms(self) -> dict[str, list[Any]]:
        """By name: the contrasts that `joint_test` takes together. Here, a variable's entries."""
        terms = defaultdict(list)
        for label in self.labels:
            terms[label.partition("[")[0]].append(label)
        return terms

    @property
    def n_clusters(self) -> int:
        return self.facts.n_clusters

    def points(self) -> Array:
        """The estimate, above the draws."""
        draws = self.draws()
        return np.vstack([draws.mean(axis=0), draws])

    def read(self, spec: Any) -> tuple[list[Contrast], list[str]]:
        return read_contrasts(spec, _encoder(self.labels), self.points())

    def tabulated(self, contrasts: list[Contrast], labels: pd.Index, prob: float) -> pd.DataFrame:
        return _finite_table(np.column_stack([x.values[1:] for x in contrasts]), labels, prob)


class ModelView(DrawsView):
    """Of `robustify` and `sample`."""

    is_widened = True

    def __init__(self, idata: InferenceData) -> None:
        super().__init__(idata)
        self.result = Robustified(idata)
        self.method = str(self.result.attrs.get("sample", ""))  # none for `robustify`

    @property
    def labels(self) -> list[str]:
        return self.result.labels.tolist()

    def draws(self) -> Array:
        return self.result.draws().astype(float)

    def estimates(self, prob: float) -> pd.DataFrame:
        return self.summary(prob).rename(columns={"robust_sd": "sd"})

    @property
    def unit_effects(self) -> list[str]:
        is_latent = self.result.calibration.blind == UNIT_LATENT
        return [] if is_latent.all() else self.result.labels[is_latent].tolist()

    def summary(self, prob: float) -> pd.DataFrame:
        shown = self.result.reported
        calibration, draws = self.result.calibration.take(shown), self.draws()[:, shown]
        lower, upper = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
        columns = {
            "mean": calibration.mean,
            "model_sd": calibration.model_sd,
            "robust_sd": np.maximum(calibration.model_sd, calibration.jackknife_sd),
            "ratio": np.maximum(1, calibration.raw_ratio),
            "dof": calibration.dof,
            "lower": lower,
            "upper": upper,
            "verdict": verdicts(calibration),
        }
        table = pd.DataFrame(columns, self.result.labels[shown])
        if self.method != "dirichlet":
            return table
        refits = pd.DataFrame(draws, columns=table.index)  # which speak for themselves
        ratio = (refits.std() / table["model_sd"]).where(table["model_sd"] > 0, 1)
        return table.assign(mean=refits.mean(), robust_sd=refits.std(), ratio=ratio, dof=np.nan)

    def read(self, spec: Any) -> tuple[list[Contrast], list[str]]:
        contrasts, labels = super().read(spec)
        is_used = np.any([contrast.gradient for contrast in contrasts], axis=0)
        if len(unchecked := self.result.labels[is_used & self.result.calibration.cannot_check]):
            warn(
                f"{listing(unchecked)} could not be checked, so what is made of them may be as "
                "overconfident as the model. diagnose says why."
            )
        return contrasts, labels

    @property
    def ratio(self) -> str:
        """Only a Bambi model tells its link."""
        family, _, link = self.facts.family.removesuffix(" link").partition(", ")
        if link == "log" and family.endswith(("poisson", "negativebinomial")):
            return RATIOS["poisson"]
        return _RATIOS_BY_LINK.get(link, _ANY_RATIO)

    @property
    def auxiliary(self) -> list[str]:
        posterior = self.result.posterior
        return [
            entry.label
            for v in variables_of(posterior)
            if (v.is_scale or v.is_shape or (is_bambi(posterior) and v.name == "alpha"))
            and v.is_positive
            for entry in v.entries
        ]

    @property
    def factors(self) -> dict[str, FactorTerm]:
        factors = {}
        for term, level in self.result.references.items():
            labels = [f"{term}[{level}]", *(k for k in self.labels if k.startswith(f"{term}["))]
            factors[term] = FactorTerm(term, {k: k[len(term) + 1 : -1] for k in labels}, labels[0])
        return factors

    def respelled(self, known: list[str]) -> dict[str, str]:
        """In doubt, a parameter keeps its label."""
        pairs, posterior = dict[str, str](), self.result.posterior
        variables = [v for v in variables_of(posterior) if not v.is_auxiliary]
        has_beta = any(variable.name == "beta" and variable.has_labels for variable in variables)
        for variable in variables:
            if is_bambi(posterior):
                ours = columns_by_level(variable.name, known)
                if ours.keys() == set(variable.levels):  # with other levels, the reference differs
                    pairs |= {entry.label: ours[entry.level or ""] for entry in variable.entries}
            elif variable.has_labels and (variable.name == "beta" or not has_beta):
                pairs |= {e.label: e.level for e in variable.entries if e.level in known}
        claims = Counter(pairs.get(label, label) for label in self.labels)
        return {label: ours for label, ours in pairs.items() if claims[ours] == 1}

    def parameters(self) -> InferenceData:
        return make_container(self.result.groups | {"posterior": self.result.posterior})

    def with_origin(self) -> dict[str, InferenceData]:
        return {"model": self.result.unwidened(), "robust": self.idata}

    @cached_property
    def facts(self) -> Facts:
        result, units = self.result, self.result.units
        observed = ", ".join(map(str, result.groups.get("observed_data", xr.Dataset())))
        attrs = {"outcome": observed, "n": int(units.sizes.sum()), "errors": result.errors}
        if units.kind in ("cluster", "period"):
            attrs[f"n_{units.kind}s"] = len(units.labels)
        known = recorded(attrs | result.attrs)
        if (dropped := str(result.attrs.get("dropped")).replace(",", "")).isdecimal():
            known["dropped"] = {"n_missing": int(dropped)}
        count = result.posterior.sizes["chain"] * result.posterior.sizes["draw"]
        draws = "refits" if self.method == "dirichlet" else "draws, widened to the robust sd"
        return Facts(
            _MODELS.get(self.method, _MODELS[""]),
            f"sample, {self.method}" if self.method else "robustify",
            f"from the quantiles of {count:,} {draws}",
            **known,
        )


def verdicts(calibration: Calibration) -> list[str]:
    """Where the draws are not what the table says, that is said too."""
    flaws = [_FLAWS[int(code)] for code in calibration.mismatch]
    ratios = calibration.raw_ratio
    cases = [
        (calibration.is_constant, "constant"),
        (calibration.cannot_check, "cannot check"),
        (calibration.needs_draws, "too few draws to tell"),
        (
            calibration.is_overconfident,
            [f"overconfident by {r:.1f}x{x}" for r, x in zip(ratios, flaws, strict=True)],
        ),
        (calibration.mismatch == TOO_NARROW, "draws too narrow"),
        (calibration.mismatch == OFF_CENTRE, "draws off centre"),
    ]
    conditions, words = zip(*cases, strict=True)
    return np.select(conditions, words, [f"no sign of overconfidence{x}" for x in flaws]).tolist()


class BootstrapView(DrawsView):
    are_coefficients = False

    def __init__(self, idata: InferenceData) -> None:
        super().__init__(idata)
        self.result = Bootstrapped(idata)

    @property
    def labels(self) -> list[str]:
        return self.result.draws.columns.tolist()

    def draws(self) -> Array:
        return self.result.draws.to_numpy()

    def estimates(self, prob: float) -> pd.DataFrame:
        table = _finite_table(self.draws(), pd.Index(self.labels, name="statistic"), prob)
        return table.assign(estimate=self.result.estimates)

    def points(self) -> Array:
        return np.vstack([self.result.estimates, self.draws()])

    def tabulated(self, contrasts: list[Contrast], labels: pd.Index, prob: float) -> pd.DataFrame:
        table = super().tabulated(contrasts, labels, prob)
        return table.assign(estimate=[contrast.values[0] for contrast in contrasts])

    def read(self, spec: Any) -> tuple[list[Contrast], list[str]]:
        """Groups are compared in every entry."""
        grouped = self.result.by_group()
        try:
            return super().read(spec)
        except ValueError:
            if grouped is None or any(f"{name}[" in str(spec) for name in self.result.posterior):
                raise
        (groups, entries), points = grouped, self.points()
        contrasts, labels = list[Contrast](), list[str]()
        for entry, columns in entries.items():
            among, names = read_contrasts(spec, _encoder(groups), points[:, columns])
            contrasts += among
            labels += [f"{entry}: {name}" for name in names] if len(entries) > 1 else names
        return contrasts, labels

    @property
    def terms(self) -> dict[str, list[Any]]:
        """With `by`, each group's difference from the first."""
        differences = {
            entry: [{label: 1, first: -1} for label in others]
            for entry, factor in self.factors.items()
            for first, *others in [factor.levels]
            if others
        }
        return differences or super().terms

    @property
    def factors(self) -> dict[str, FactorTerm]:
        """The groups of `by`, in each entry of the statistic."""
        (groups, entries), labels = self.result.by_group() or ([], {}), self.result.draws.columns
        return {
            term: FactorTerm(term, dict(zip(labels[columns], groups, strict=True)), None)
            for term, columns in entries.items()
        }

    @cached_property
    def facts(self) -> Facts:
        method, alpha = self.result.text("method"), self.result.number("alpha")
        interval = f"from the quantiles of {len(self.result.draws):,} draws"
        if self.result.text("correction") == "auto":
            interval += ", calibrated for the number and the sizes of the units"
        prior = f"a baseline with the weight of {alpha:.3g} rows (alpha)" if alpha else ""
        if self.result.text("baseline") == "Jeffreys":
            prior = "half a row of each value, for the mean of a 0/1 column (Jeffreys)"
        return Facts(
            _BOOTSTRAPS.get(method, "Bootstrap"),
            f"bootstrap, {method}",
            interval,
            f"alpha = {alpha:g}",
            prior,
            **recorded(self.result.attrs),
        )


def _encoder(names: list[str]) -> Encoder:
    """As if each were a coefficient."""
    return Encoder(names, {}, {name: [name] for name in names}, None, True, None)


def _finite_table(draws: Array, labels: pd.Index, prob: float) -> pd.DataFrame:
    """Of draws (S, m), without those that are NaN or infinite."""
    is_finite = np.isfinite(draws)
    table = Estimates.from_draws(np.where(is_finite, draws, np.nan)).table(labels, prob)
    partly = np.flatnonzero(is_finite.any(axis=0) & ~is_finite.all(axis=0))
    for k in partly:
        finite = Estimates.from_draws(draws[is_finite[:, k]][:, [k]])
        table.iloc[k] = finite.table(labels[[k]], prob).iloc[0]
    if len(partly):
        warn(
            f"Up to {1 - is_finite[:, partly].mean(axis=0).min():.1%} of the draws of "
            f"{listing(labels[partly])} are NaN or infinite. Their figures are those of the other "
            "draws, so may be biased and too narrow."
        )
    return table.drop(columns="dof")


class PredictionView(DrawsView):
    n_clusters = 0  # they are not recorded

    @property
    def labels(self) -> list[str]:
        return groups_of(self.idata)["fit"].get_index("obs").map(str).tolist()

    def draws(self) -> Array:
        groups = groups_of(self.idata)
        if "predictions" not in groups:
            raise ValueError("This prediction has no draws. Predict fewer rows, with draws.")
        mu = groups["predictions"]["mu"].transpose(..., "obs").values
        return mu.reshape(-1, mu.shape[-1])

    def estimates(self, prob: float) -> pd.DataFrame:
        return prediction_table(groups_of(self.idata), prob)

    @property
    def ratio(self) -> str:
        return "" if "link_mean" in groups_of(self.idata)["fit"] else _ANY_RATIO

    @property
    def facts(self) -> Facts:
        raise ValueError(
            "A result of predict describes no analysis. Pass the fit, and read a prediction with "
            "summary."
        )


_VIEWS: dict[str, Callable[[InferenceData], View]] = {
    "fit": FitView,
    "robustify": ModelView,
    "sample": ModelView,
    "bootstrap": BootstrapView,
    "predict": PredictionView,
}


def find_view(value: object) -> View | None:
    """None for anything but a result of ours."""
    function = made_by(groups_of(value)) if is_container(value) else None
    return _VIEWS[function](value) if function else None


def view_of(idata: InferenceData, argument: str = "idata") -> View:
    if function := made_by(groups_of(idata, argument)):
        return _VIEWS[function](idata)
    raise ValueError(
        f"{argument} is not a whole result of pymc_mdp. Pass a PyMC or Bambi result through "
        "robustify first, or set it beside a fit with compare or align. To thin a result, use "
        ".isel(draw=slice(None, None, 2))."
    )


def require_ratio(view: View, name: str = "this result") -> str:
    if not view.ratio:
        raise ValueError(
            f"exponentiate is only for estimates on a log scale, and those of {name} are on the "
            "outcome's own, as with family='gaussian'. Leave it out, or fit another family, or an "
            "outcome such as log(y)."
        )
    return view.ratio
