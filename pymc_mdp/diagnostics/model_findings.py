"""Where a widened posterior may mislead: the warnings of `robustify` and `sample`, and more."""

import re
from collections.abc import Iterator
from dataclasses import asdict, fields
from itertools import combinations

import numpy as np
import pandas as pd
import xarray as xr

from ..answers.views import verdicts
from ..core.codes import sum_by_group
from ..core.jackknife.calibration import (
    LARGEST_R_HAT,
    LEAST_ESS,
    TOO_NARROW,
    UNIT_LATENT,
    UNSEEN,
    Calibration,
)
from ..core.jackknife.mean_field import (
    are_uncorrelated,
    breaks_stein_identity,
    has_excess_curvature,
    standardised,
)
from ..core.jackknife.reweighting import LARGEST_RELIABLE_K
from ..core.linalg import Array, squares
from ..core.units.warning_signs import (
    LEAST_OF_SCORES,
    SerialSigns,
    autocorrelations,
    is_sorted,
    neighbour_signs,
    seasonal_signs,
    steps,
    within_groups,
)
from ..results.robustified import Robustified, UnitFacts, pooled
from ..sampled.posterior_variables import (
    Variable,
    has_unnamed_dims,
    is_per_observation,
    variables_of,
)
from ..sampled.sampled_result import FEWEST_MEAN_DRAWS, Reading, fitted_mean, log_densities
from ..sampled.widening import Widened
from ..support.messages import Finding, listing, with_labels
from ..support.progress import ignore_progress
from .pages import InfluenceDiagnosis

_FEW_UNITS = 10
_INFLUENTIAL_SDS = 1.0
_DIVERGENT_SHARE = 0.01
_MOSTLY_NOISE = 0.5  # a ratio below which a parameter's influences may be
_MISSED_RATIO = 1.2
_SKEWED = 0.4
_LARGEST_PRIOR_SHARE = 0.2  # of a variance, whose loss narrows an interval by a tenth
_FEW_REFITTED_UNITS = 30
_OF_A_SAMPLER = {"diverging", "accept", "accepted", "nstep_in"}
_POSITIVE = re.compile(
    r"(.*[_|])?(sigma|sds?|stds?|scale|tau|var|kappa|nu|phi|lam|lambda|rate)\d*(_.*)?",
    re.IGNORECASE,
)
_PROBABILITY = re.compile(r"(.*_)?(p|pi|psi|probs?|w|weights?|rho|corr)\d*(_.*)?", re.IGNORECASE)


def undeclared_groups(reading: Reading) -> Iterator[Finding]:
    """Signs that the units are not independent."""
    dependence, latents = reading.units.dependence, reading.latents
    n_rows = max(x.size for x in reading.terms.likelihoods)
    if 0 < dependence.n_clusters < n_rows and latents.left_out:
        unless = "" if latents.is_exact else ", unless each of those groups lies within one cluster"
        yield Finding(
            "clustering left out",
            f"The model has group effects that cluster leaves out ({listing(latents.left_out)}). "
            f"Rows of different clusters share them{unless}, so the intervals can still be far too "
            "narrow.",
            "If the groups are crossed, give cluster a list of all of them; if they are nested, "
            "give the coarsest.",
        )
    if reading.units.is_stated:
        return
    if effects := latents.effects:
        yield Finding(
            "no clusters",
            f"The model has group effects ({listing(effects)}), and no clusters were given. Going "
            "by row misses what the model leaves out within groups, so the intervals can still be "
            "far too narrow.",
            f"Pass the groups as cluster={'' if latents.is_exact else ', or the model as model='}; "
            "if the rows are independent, cluster=False.",
        )
    for first, second in combinations([x.whole for x in reading.terms.likelihoods], 2):
        is_unclear = has_unnamed_dims(first.array) or has_unnamed_dims(second.array)
        if is_unclear and first.dims != second.dims and first.shape == second.shape:
            yield Finding(
                "rows may be shared",
                f"{first.name!r} and {second.name!r} are equally long, and their dimensions do not "
                "say whether they are outcomes of the same rows. They were taken as independent.",
                "Name their dims in the model, or say which belong together with cluster=.",
            )


def weak_units(units: UnitFacts, name: str = "") -> Iterator[Finding]:
    """`name` is the clustering's, if there are several."""
    count, kind, which = len(units.labels), units.kind, f" of {name!r}" if name else ""
    if count <= _FEW_UNITS and kind != "period":  # whose own dependence says when they are few
        yield Finding(
            f"few {kind}s",
            f"There are only {count} {kind}s{which}. So few tell little of the sampling variance: "
            "the intervals are wide to allow for that, and overconfidence is easily missed.",
            "Do not read 'no sign of overconfidence' as support for the model.",
        )
    order = np.argsort(-units.weights.pareto_k)
    failed = order[units.weights.have_failed[order]]
    if len(failed):
        yield Finding(
            "importance weights",
            f"The importance weights fail for {len(failed):,} of {count:,} {kind}s{which} "
            f"(Pareto k up to {units.weights.pareto_k[failed[0]]:.2f}, over {LARGEST_RELIABLE_K}): "
            f"{with_labels(kind, units.labels[failed])}. Their influence is probably understated, "
            "so the intervals may be too narrow.",
            "Check them for errors, sample more draws, or refit without them to see their effect.",
        )


def poor_sampling(
    reading: Reading, calibration: Calibration, labels: pd.Index
) -> Iterator[Finding]:
    is_apart = calibration.r_hat > LARGEST_R_HAT
    if is_apart.any():
        yield Finding(
            "not converged",
            f"The chains have not converged for {listing(labels[is_apart])} (r_hat up to "
            f"{calibration.r_hat[is_apart].max():.2f}, over {LARGEST_R_HAT}), so there are too few "
            "draws to tell anything of them.",
            "Sample for longer or reparameterise; if they are a mixture's components, choose "
            "variables that do not depend on their labels with var_names=.",
        )
    if (is_short := calibration.needs_draws & ~is_apart).any():
        yield Finding(
            "too few draws",
            f"There are too few draws to tell for {listing(labels[is_short])}: the effective "
            f"sample size is under {LEAST_ESS}, or Monte Carlo error could hide overconfidence.",
            "Sample more draws before relying on their intervals.",
        )
    sample_stats = reading.terms.groups.get("sample_stats", xr.Dataset())
    share = float(sample_stats["diverging"].mean()) if "diverging" in sample_stats else 0.0
    if share > _DIVERGENT_SHARE:
        yield Finding(
            "divergences",
            f"{share:.0%} of the draws diverged, so the chains may not have converged.",
            "Raise target_accept or reparameterise, and sample again.",
        )


def blind_spots(reading: Reading, calibration: Calibration, labels: pd.Index) -> Iterator[Finding]:
    """A unit's own latent is expected to go unchecked, so is not warned of."""
    latents = reading.latents
    unseen = labels[calibration.cannot_check & (calibration.blind == UNSEEN)]
    is_said = latents.left_out and not (latents.tied or reading.units.is_stated)
    if not len(unseen) or is_said:
        return
    effects = listing(latents.tied or latents.left_out or latents.unweighted)
    if not latents.is_exact:
        reason = "only the model can tell which unit each of those belongs to"
        remedy = reading.unreadable or "Pass the model, as in robustify(idata, ..., model=model)."
    elif latents.tied:
        reason = "those tie the units together, so no unit can be weighted alone"
        remedy = (
            "Check them by simulation, or by refitting without each group in turn. Effects that "
            "are independent given their hyperparameters can be checked here."
        )
    elif latents.left_out:
        reason = "the groups of those are not the units"
        remedy = "Pass the groups as cluster=; if they are crossed, as a list."
    else:
        reason = "those can take up what a unit says of another parameter"
        remedy = "Check them by simulation, or by refitting on resampled units."
    yield Finding(
        "cannot check",
        f"robustify cannot check {listing(unseen)}. The data inform them through the effects "
        f"{effects}, and {reason}.",
        remedy,
    )


def serial_rows(
    reading: Reading, calibration: Calibration, influence: Array, labels: pd.Index
) -> Iterator[Finding]:
    """From the rows' influences (n, parameters). Those on a scale follow the noise's size."""
    if not _can_check_order(reading):
        return
    is_open = _bears_on_the_mean(reading, calibration)
    if signs := _serial_signs(influence[:, is_open], reading):
        yield signs.finding(labels[is_open][signs.estimate], "time= and model=")


def _bears_on_the_mean(reading: Reading, calibration: Calibration) -> Array:
    """(m,): with influences that are more than noise. Those on a scale follow the errors' size."""
    variables = [Variable(name, reading.chosen.kept[name]) for name in reading.chosen.shown]
    is_scale = [x.is_scale or x.is_shape or x.is_noise for x in variables]
    is_open = ~np.repeat(is_scale, [variable.size for variable in variables])
    return is_open & (calibration.blind != UNIT_LATENT) & (calibration.raw_ratio > _MOSTLY_NOISE)


def repeated_measures(
    reading: Reading, calibration: Calibration, influence: Array, labels: pd.Index
) -> Iterator[Finding]:
    """Rows that belong together though the units part them, in a matrix or in a panel."""
    units, is_open = reading.units, _bears_on_the_mean(reading, calibration)
    if units.errors and not units.dependence.n_clusters:
        is_open = calibration.blind != UNIT_LATENT
        gains = _gains_in_a_panel(reading, is_open)
    elif not (units.dependence.is_declared or reading.latents.left_out):
        gains = _gains_in_a_matrix(reading, influence[:, is_open])
    else:
        return
    for groups, remedy, gain in gains:
        ratios = np.sqrt(gain) * (calibration.raw_ratio / calibration.scale)[is_open]
        if (ratios := np.where(gain > 1, ratios, 0)).max(initial=0) > _MISSED_RATIO:
            yield Finding(
                "dependent rows",
                f"The rows look dependent within {groups}: taken together, they give "
                f"{labels[is_open][ratios.argmax()]!r} an sd {ratios.max():.1f} times as large. "
                "The intervals may be far too narrow.",
                f"Give {remedy}.",
            )


def _gains_in_a_matrix(reading: Reading, influence: Array) -> Iterator[tuple[str, str, Array]]:
    """For each dimension of an outcome, what summing along the others does to the variances."""
    for likelihood, rows in zip(
        reading.terms.likelihoods, reading.units.partitions[0].codes, strict=True
    ):
        whole, (present, first) = likelihood.whole, np.unique(rows, return_index=True)
        for dim in whole.dims if len(whole.dims) > 1 else ():
            codes = likelihood.positions_on(dim)[first]
            yield f"each {dim!r}", f"cluster={dim!r}", within_groups(influence[present], codes)


def _gains_in_a_panel(reading: Reading, is_open: Array) -> Iterator[tuple[str, str, Array]]:
    """Of its units' variances over the periods'. A row's influence is its residual times its load.

    The units are not named, so they are taken to keep their place in each period, or else to be
    runs of rising time.
    """
    periods, mean = reading.units.partitions[0], None
    codes = np.concatenate(periods.codes)
    if len(codes) >= 2 * periods.n_units:
        mean = fitted_mean(reading.densities, reading.terms.likelihoods, 4 * FEWEST_MEAN_DRAWS)
    if mean is None:
        return
    chosen = reading.chosen
    draws = np.hstack([pooled(chosen.kept[name]) for name in chosen.shown])[mean.positions]
    influence = mean.residuals[:, None] * (mean.draws.T @ (draws - draws[0])[:, is_open])
    influence -= influence.mean(axis=0)
    in_time = squares(periods.partition.mapped(sum_by_group(codes, influence, periods.n_units)).T)
    places = pd.Series(codes).groupby(codes).cumcount().to_numpy()
    runs = np.cumsum(np.diff(codes, prepend=codes[0] - 1) <= 0)
    gain = np.maximum(within_groups(influence, places), within_groups(influence, runs))
    gain = np.where(gain > 1, gain * squares(influence.T) / in_time.clip(1e-300), 1)
    yield "each of the panel's units", "those units as cluster=, with time= or in its place", gain


def _serial_signs(influence: Array, reading: Reading) -> SerialSigns | None:
    """From the rows' influences (n, m). The model's mean is costly, so is asked for last."""
    model, first, signs = reading.densities, reading.terms.likelihoods[0], None
    if autocorrelations(influence, 1).max(initial=0) > LEAST_OF_SCORES:
        mean = fitted_mean(model, [first], FEWEST_MEAN_DRAWS)
        signs = neighbour_signs(influence, mean.residuals if mean else None)
    if not (signs := signs or seasonal_signs(influence)):
        return None
    saved = reading.terms.groups.get("observed_data", xr.Dataset()).get(first.name)
    outcome = model.outcome(first.name) if model else None if saved is None else saved.values
    return None if outcome is not None and is_sorted(*steps(np.ravel(outcome))) else signs


def _can_check_order(reading: Reading) -> bool:
    return not (reading.units.dependence.is_declared or reading.latents.left_out)


def mean_field_draws(reading: Reading) -> Iterator[Finding]:
    if _is_mean_field(reading):
        yield Finding(
            "not a posterior",
            "The draws are not the posterior's: the parameters are independent in them, though the "
            "model ties them, as under mean-field ADVI. That understates both the model's sds and "
            "the jackknife's, so robustify cannot check them.",
            "Sample with NUTS, or use a full-rank approximation.",
        )


def _is_mean_field(reading: Reading) -> bool:
    """By the model's gradients if it has them, and otherwise by the likelihood's curvature."""
    if _OF_A_SAMPLER & {*reading.terms.groups.get("sample_stats", xr.Dataset())}:
        return False
    if model := reading.densities:
        from ..sampled.graph_function import GRAPH_ERRORS  # loads PyTensor

        try:
            with np.errstate(all="ignore"):
                standard, sd = standardised(model.unconstrained_draws())
                if not are_uncorrelated(standard):
                    return False
                return breaks_stein_identity(standard, model.gradients() * sd)
        except GRAPH_ERRORS:
            pass  # there is no gradient
    terms = xr.Dataset({x.name: x.array for x in reading.terms.likelihoods})
    arrays = [
        pooled(x.array)
        for x in variables_of(reading.terms.groups["posterior"])
        if x.size and x.array.dtype.kind == "f" and not is_per_observation(x.array, terms)
    ]
    arrays = [x.astype(float) for x in arrays if np.isfinite(x).all()]
    if not arrays or not are_uncorrelated(standard := standardised(np.hstack(arrays))[0]):
        return False
    total = sum(block.sum(axis=1) for block in log_densities(reading, 0, ignore_progress))
    return has_excess_curvature(standard, np.asarray(total))


def what_was_checked(reading: Reading) -> str:
    """What `robustify` looks at. The report is silent only on that."""
    named = [part for part in reading.units.partitions if part.labels is not None]
    counts = " and ".join(f"{part.n_units:,} {part.kind}s" for part in named)
    order = "; and serial correlation in the rows' order" if _can_check_order(reading) else ""
    return (
        f"Checked: each posterior sd against the spread of its mean over {counts} "
        f"({reading.units.dependence.description}); the importance weights; convergence{order}."
    )


def limits(reading: Reading, calibration: Calibration, labels: pd.Index) -> list[str]:
    latents, chosen = reading.latents, reading.chosen
    lines = ["Not checked: bias, a wrong mean, and any other dependence between the units."]
    if reading.unreadable:
        lines.append(f"The model was used only for its constraints. {reading.unreadable}")
    if reading.units.counts is not None:
        lines.append("Each row was taken to stand for its count of identical, independent rows.")
    elif reading.model and reading.model.bambi and reading.model.bambi.weights is not None:
        lines.append("Each row's weight was taken as a sampling weight, and not as a frequency.")
    if latents.owners:
        lines.append(
            f"Each entry of {listing(latents.owners)} was taken to belong to one row or cluster, "
            "and its prior was weighted with those data."
        )
    if (is_latent := calibration.cannot_check & (calibration.blind == UNIT_LATENT)).any():
        lines.append(
            f"Cannot check {listing(labels[is_latent], 3)}: each rests on one unit, which shows no "
            "spread between units. They follow the widened shared parameters; to check them, "
            "predict held-out rows."
        )
    if chosen.left_out:
        lines.append(
            "Not checked, as too many, discrete or per observation: "
            f"{listing(chosen.left_out, 12)}. To check a continuous one, name it in var_names."
        )
    return lines


def data_in_potentials(reading: Reading) -> Iterator[Finding]:
    if names := reading.model and reading.model.potentials_with_data:
        yield Finding(
            "potentials",
            f"The potentials {listing(names)} seem to hold data outside the log likelihood. "
            "Their influence is missed, so the intervals cannot be checked.",
            "Write them as observed variables, with pm.Censored or pm.CustomDist.",
        )


def possible_frequencies(reading: Reading, counts: object) -> Iterator[Finding]:
    """Only whole numbers can be frequencies."""
    weights = reading.model.bambi.weights if reading.model and reading.model.bambi else None
    is_open = counts is None and not reading.units.dependence.is_declared
    if is_open and weights is not None and (weights % 1 == 0).all() and weights.max() > 1:
        yield Finding(
            "weighted likelihood",
            "The weights of weighted() were read as sampling weights, so each row is one unit.",
            "If they are frequencies, these intervals are too wide: pass them as counts= too.",
        )


def narrow_draws(calibration: Calibration, labels: pd.Index) -> Iterator[Finding]:
    """An interval that is only too wide is safe, so its verdict is enough."""
    if (is_short := calibration.mismatch == TOO_NARROW).any():
        yield Finding(
            "draws too narrow",
            f"The draws of {listing(labels[is_short])} could not be widened far enough.",
            "Report mean and robust_sd for them, with a Student t on dof, and not the interval.",
        )


def model_caveats(reading: Reading, widened: Widened) -> Iterator[Finding]:
    model, draws = reading.model and reading.model.pymc, reading.chosen.kept
    if reading.model and reading.unreadable and not reading.model.changed_data():
        yield Finding(
            "model not used", "The model was used only for its constraints.", reading.unreadable
        )
    if reading.model and model and model.potentials and not reading.model.potentials_with_data:
        yield Finding(
            "potentials",
            f"The potentials {listing(x.name for x in model.potentials)} were taken as prior.",
            "If they sum up data, write those as observed variables, or their influence is missed.",
        )
    free = {rv.name for rv in model.free_RVs} if model else set()
    unconstrained = free - {*widened.constrained}
    outside = [
        name
        for name, values in widened.draws.items()
        if name in reading.chosen.shown
        and name not in (*widened.transformed, *unconstrained)
        and _leaves_support(name, draws[name].values, values, name in widened.constrained)
    ]
    if outside:
        yield Finding(
            "outside the support",
            f"The widened draws of {listing(outside)} pass 0 or 1, which the model's never do.",
            "If that is a bound, add the variable's log or logit to the posterior and read that."
            if model
            else "If that is a bound, pass model= to widen on the unconstrained scale.",
        )


def _leaves_support(name: str, saved: Array, widened: Array, is_constrained: bool) -> bool:
    """A coefficient may rightly be widened past zero: a bound shows in a name, or in skewness."""
    axes = (0, 1)
    centred = saved - saved.mean(axes, dtype=float)
    third, limit = (centred**3).mean(axes), _SKEWED * centred.std(axes) ** 3
    is_share = is_constrained or bool(_PROBABILITY.fullmatch(name))
    is_positive = is_share or bool(_POSITIVE.fullmatch(name))
    low = (saved.min(axes) >= 0) & (widened.min(axes) < 0) & (is_positive | (third > limit))
    high = (np.abs(saved).max(axes) <= 1) & (np.abs(widened).max(axes) > 1)
    return bool((low | (high & (is_share | (third < -limit)))).any())


def unidentified(names: list[str]) -> Finding:
    return Finding(
        "not identified",
        f"The data do not identify a combination of {listing(names)}: the "
        "likelihood is flat along it, so only the prior holds it, and its width cannot be checked.",
        "Remove what is redundant, or read only what the data determine.",
    )


def refit_caveats(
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
    if n_units < _FEW_REFITTED_UNITS:
        yield Finding(
            "few units for Dirichlet draws",
            f"Dirichlet draws make no allowance for having only {n_units} {kind}s, so their "
            "intervals are too narrow.",
            "Use method='sandwich', which does.",
        )


def diagnose_robustified(result: Robustified) -> InfluenceDiagnosis:
    calibration = result.calibration
    in_sds = result.influence() / np.where(calibration.is_constant, np.inf, calibration.model_sd)
    influence = pd.DataFrame(in_sds, result.all_units.labels, result.labels, copy=False)
    coefficients = _coefficients(result, influence).iloc[result.reported]
    findings = result.findings
    findings += _advisories(result, influence)
    table = pd.DataFrame(map(asdict, findings), columns=[field.name for field in fields(Finding)])
    return InfluenceDiagnosis(
        table,
        coefficients,
        _rows(result, influence),
        influence.iloc[:, result.reported],
        result.checked,
    )


def _coefficients(result: Robustified, influence: pd.DataFrame) -> pd.DataFrame:
    calibration, squares = result.calibration, influence.to_numpy() ** 2
    ratio, total = np.maximum(1, calibration.raw_ratio), squares.sum(axis=0)
    strongest = influence.index[squares.argmax(axis=0)].to_numpy(object)
    columns = {
        "model_sd": calibration.model_sd,
        "jackknife_sd": calibration.jackknife_sd,
        "ratio": ratio,
        "ratio_mcse": calibration.variance_mcse / (2 * ratio),
        "dof": calibration.dof,
        "ess": calibration.ess,
        "r_hat": calibration.r_hat,
        "moved_by": np.where(calibration.is_constant, None, strongest),
        "share": squares.max(axis=0) / np.where(total > 0, total, np.nan),
        "verdict": verdicts(calibration),
    }
    return pd.DataFrame(columns, result.labels)


def _rows(result: Robustified, influence: pd.DataFrame) -> pd.DataFrame:
    sizes = np.abs(influence.to_numpy())
    columns = {
        "observations": result.all_units.sizes,
        "influence": sizes.max(axis=1),
        "coefficient": result.labels[sizes.argmax(axis=1)].to_numpy(),
        "pareto_k": result.all_units.weights.pareto_k,
        "weights_ess": result.all_units.weights.ess,
    }
    table = pd.DataFrame(columns, influence.index)
    return table.sort_values("influence", ascending=False, kind="stable")


def _advisories(result: Robustified, influence: pd.DataFrame) -> Iterator[Finding]:
    calibration, kind = result.calibration, result.all_units.kind
    order = np.argsort(-calibration.raw_ratio, kind="stable")
    worst = order[calibration.is_overconfident[order]]
    if len(worst):
        yield Finding(
            "overconfident",
            f"The model is overconfident about {listing(result.labels[worst])}: the sd should be "
            f"up to {calibration.raw_ratio[worst[0]]:.1f} times as large.",
            "Report the widened intervals, or mend the likelihood (its variance, its tails or its "
            "group effects) and check again.",
        )
    shared = influence.loc[:, calibration.blind != UNIT_LATENT]  # a unit rightly moves its own
    largest = shared.abs().max(axis=1).sort_values(ascending=False, kind="stable")
    if len(influential := largest.index[largest > _INFLUENTIAL_SDS]):
        yield Finding(
            f"influential {kind}s",
            f"A single {kind} moves a parameter by more than its posterior sd in the model: "
            f"{with_labels(kind, influential)}.",
            "Check them for errors, and report the fit with and without them.",
        )
