"""Where the draws of `bootstrap` may mislead: what it warns of, and what `diagnose` shows."""

from collections.abc import Iterator
from dataclasses import astuple, dataclass

import numpy as np
import pandas as pd

from ..answers.views import BootstrapView
from ..core.jackknife.calibration import is_varying
from ..core.linalg import Array
from ..core.units import warning_signs as signs
from ..core.units.autoregression import LARGEST_RHO
from ..core.units.dependence import Dependence
from ..core.units.in_time import FEW_PERIODS, UNIT_ROOT
from ..inputs.observations import Group, Observations
from ..support.messages import Finding, listing
from .pages import BootstrapDiagnosis

_FEW_UNCORRECTED = 10


@dataclass
class GroupFacts:
    """Of one group's units, and of the m entries of its statistic."""

    group: Group
    finest: Array  # (n,): each row's unit; in time its period, of which a unit is a run
    influence: Array  # (finest units, m), up to a factor; for a function, maybe only the first
    n_units: int
    shares: Array  # of the total weight, for each unit
    dof: float
    rho: Array  # (m,): of the periods' influences
    precision: Array  # (m,): as `core.units.concentration` defines it
    concentration: float
    stretch: Array  # (m,)

    def labels(self, real: Observations, units: Array) -> pd.Index:
        """Of some of the finest units. A period goes by the label of its first row."""
        first = self.group.positions[[(self.finest == unit).argmax() for unit in units]]
        if real.units.rows.clusters is None:
            return real.labels[first]
        return real.cluster_labels[real.units.rows.clusters[first, 0]]


def group_findings(
    real: Observations,
    declared: Dependence,
    facts: list[GroupFacts],
    names: Array,
    is_built_in: bool,
    is_corrected: bool,
) -> Iterator[Finding]:
    """`names` (groups, m) are the entries' labels."""
    name, units = declared.unit_name, np.array([found.n_units for found in facts])

    def where(chosen: Array) -> str:
        if real.groups is None:
            return ""
        return f" in {'the groups' if chosen.sum() > 1 else 'group'} {listing(real.groups[chosen])}"

    if (is_single := units < 2).any():
        kind = "run of periods" if name == "periods" else name[:-1]
        cause = f"There is a single {kind}{where(is_single)}, which shows no spread"
        if is_single.all():
            raise ValueError(f"{cause}. bootstrap needs several independent {name} in a group.")
        yield Finding(
            "single unit", f"{cause}, so the draws are NaN.", "Merge it with another group."
        )
    fewest, advice = signs.FEW_WHEN_CORRECTED, "Add data, or use a model with informative priors."
    if name == "periods":
        fewest, units = FEW_PERIODS, np.array([found.finest.max() + 1 for found in facts])
    elif not is_corrected:
        fewest, advice = _FEW_UNCORRECTED, "They are much too narrow: leave correction out."
    if (is_few := ~is_single & (units < fewest)).any():
        at_most = " or fewer" if np.ptp(units[is_few]) else ""
        yield from signs.few_units(
            int(units[is_few].max()), fewest, name, advice, at_most + where(is_few)
        )
    if name == "periods":
        if max(found.rho.max() for found in facts) >= LARGEST_RHO:
            yield UNIT_ROOT
    else:
        yield from declared.findings()
        if many := [found for found in facts if found.n_units >= fewest]:
            worst = max(many, key=lambda found: found.shares.max())
            label = worst.labels(real, worst.shares.argmax()[None])[0]
            whole = f"the weight{worst.group.where}"
            yield from signs.dominant_unit(worst.shares.max(), name[:-1], label, whole)
    yield from real.units.findings
    if not declared.is_declared and real.units.rows.counts is None:
        yield from _order_findings(facts, names, is_built_in)


def _order_findings(facts: list[GroupFacts], names: Array, is_built_in: bool) -> Iterator[Finding]:
    """The groups' rows are tested together, one group after another."""
    has_outcomes = is_built_in or np.ndim(facts[0].group.values) == 1
    counts = []
    for found in facts:
        outcomes = found.influence
        if has_outcomes and np.asarray(found.group.values).dtype.kind in "biuf":
            outcomes = np.asarray(found.group.values).reshape(len(found.finest), -1)
        counts.append([signs.steps(column) for column in outcomes.T])
    is_sorted = [signs.is_sorted(*total) for total in np.sum(counts, axis=0)]
    chosen = np.flatnonzero(~np.repeat(is_sorted, names.shape[1] // len(is_sorted)))
    influence = np.vstack([found.influence[:, chosen] for found in facts])
    if found_signs := signs.neighbour_signs(influence) or signs.seasonal_signs(influence):
        entry = chosen[found_signs.estimate]
        worst = np.argmax([x.influence[1:, entry] @ x.influence[:-1, entry] for x in facts])
        yield found_signs.finding(names[worst, entry])


def draw_findings(
    values: Array, has_no_spread: Array, facts: list[GroupFacts], names: Array
) -> Iterator[Finding]:
    """Of draws (chains, draws, groups, m), which are NaN where the mask (groups, m) says so."""
    if (is_flat := has_no_spread & [[found.n_units > 1] for found in facts]).any():
        yield Finding(
            "no spread",
            f"There is no interval for {listing(names[is_flat])}: the units all agree, and show "
            "nothing of how others might differ, so the draws are NaN.",
            "Say what other values are possible, with baseline= and alpha=; or merge groups.",
        )
    values = values.reshape(-1, *names.shape)
    extremes = np.array([values.min(axis=0), values.max(axis=0)])
    is_finite = np.isfinite(extremes).all(axis=0)
    if (is_lost := ~is_finite & ~has_no_spread).any():
        yield Finding(
            "draws not finite",
            f"Some draws of {listing(names[is_lost])} are NaN or infinite: the statistic does not "
            "exist under their weights, or their group got none.",
            "They are kept, and summary describes the others.",
        )
    is_constant = is_finite & ~is_varying(np.where(is_finite, extremes, 0))
    if len(values) > 1 and is_constant.any():
        yield Finding(
            "constant draws",
            f"All draws of {listing(names[is_constant])} are the same: the values are tied, or the "
            "weights are not used.",
            "An sd of zero does not show that they are certain.",
        )


def units_table(real: Observations, facts: list[GroupFacts], names: Array) -> pd.DataFrame:
    """By entry of the statistic, for `diagnose`."""
    rows = []
    for found in facts:
        squares = found.influence**2
        total = squares.sum(axis=0) * (len(squares) > found.finest.max())
        labels = found.labels(real, squares.argmax(axis=0))
        for stretch, label, most, whole in zip(
            found.stretch, labels, squares.max(axis=0), total, strict=True
        ):
            strongest = (str(label), most / whole) if whole else ("", np.nan)
            rows.append((found.n_units, found.dof, found.concentration, stretch, *strongest))
    columns = ["units", "dof", "concentration", "stretch", "moved_by", "share"]
    return pd.DataFrame(rows, pd.Index(names.ravel(), name="statistic"), columns)


def diagnose_bootstrapped(view: BootstrapView) -> BootstrapDiagnosis:
    result = view.result
    found = [astuple(finding) for finding in result.findings] if result.warnings else []
    draws = result.draws.where(np.isfinite(result.draws))
    unit = draws.abs().max().clip(lower=1e-300)  # so that no square overflows
    sd = (draws / unit).std() * unit
    scores = (draws - result.estimates) / sd.where(sd > 0)
    columns = {
        "estimate": result.estimates,
        "sd": sd,
        "shift": scores.mean(),
        "skewness": scores.skew(),
    }
    table = pd.concat([pd.DataFrame(columns), result.units], axis=1).rename_axis("statistic")
    findings = pd.DataFrame(found, columns=["topic", "finding", "advice"])
    return BootstrapDiagnosis(findings, table, result.checked)
