"""What a result says of its analysis, as data, and the words in which pages and tables give it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

_LONGEST = 300  # characters of a formula
_TEXTS = (
    "outcome", "formula", "family", "statistic", "by", "absorbed", "errors", "clustered_by",
    "strata", "time", "cluster_reason",
)  # fmt: skip
_COUNTS = "n", "n_clusters", "n_strata", "n_periods", "n_levels"
_VECTORS = "trials", "exposure", "offset", "weights", "counts"
_CLUSTER_REASONS = {
    "absorbed": ", as that is the first absorbed effect; cluster=False turns that off",
    "overdispersed": ", as the rows vary more than independent trials would",
}
_DROPPED = {
    "n_missing": "for missing values",
    "n_weightless": "for a weight or size of zero",
    "n_singletons": "as alone in an absorbed level",
    "n_separated": "as zeros that the absorbed effects fit exactly",
}


@dataclass(frozen=True)
class Facts:
    """What does not apply is empty or zero."""

    title: str
    method: str
    interval: str  # where it comes from
    prior: str = ""  # as it was asked for
    prior_weight: str = ""  # what that came to
    outcome: str = ""
    formula: str = ""
    family: str = ""  # with its link
    statistic: str = ""
    by: str = ""
    vectors: dict[str, str] = field(default_factory=dict)  # their names, by role
    absorbed: str = ""
    n_levels: int = 0
    n: int = 0  # observations, of which a row may stand for several
    n_rows: int = 0  # if it does
    dropped: dict[str, int] = field(default_factory=dict)  # by the keys of `_DROPPED`
    errors: str = ""  # the kind of dependence
    clustered_by: str = ""
    cluster_reason: str = ""  # a key of `_CLUSTER_REASONS`, if the user named no clusters
    n_clusters: int = 0
    strata: str = ""
    n_strata: int = 0
    time: str = ""
    n_periods: int = 0

    def in_full(self, prob: float) -> dict[str, str]:
        """The heading of a report."""
        levels = f" ({counted(self.n_levels, 'level')})" if self.absorbed else ""
        lines = {
            "Statistic": self.statistic,
            "Outcome": shortened(self.outcome),
            "By": self.by,
            "Formula": shortened(self.formula),
            "Family": self.family,
            **{k: "given" if name == k.lower() else name for k, name in self._vectors().items()},
            "Absorbed": self.absorbed + levels,
            "Rows": self._rows(),
            "Errors": self._errors(),
            "Interval": f"{percent(prob)}, {self.interval}",
            "Prior": self.prior_weight,
        }
        return {name: text for name, text in lines.items() if text}

    def in_brief(self) -> dict[str, str]:
        """The foot of a table's column. Every result has the same lines, which may be empty."""
        return {
            "Outcome": self.outcome,
            "Family": re.sub(r", \w+ link", "", self.family),
            "Estimates": "",  # for a table to fill, if its columns differ in scale
            **self._vectors(),
            "Absorbed": self.absorbed,
            "Observations": f"{self.n:,}",
            "Clusters": f"{self.n_clusters:,}" if self.n_clusters else "",
            "Clustered by": self.clustered_by,
            "Periods": f"{self.n_periods:,}" if self.n_periods else "",
            "Strata": f"{self.n_strata:,}" if self.n_strata else "",
            "Errors": self.errors,
            "Method": self.method,
            "Prior": self.prior,
        }

    def _vectors(self) -> dict[str, str]:
        names = {role: self.vectors.get(role, "") for role in _VECTORS}
        if names["trials"]:  # they are held as counts
            names["counts"] = ""
        if names["exposure"] and names["offset"] in ("offset", "exposure"):  # its logarithm
            names["offset"] = ""
        return {role.title(): name for role, name in names.items()}

    def _rows(self) -> str:
        used = f"{self.n:,}"
        if self.vectors.keys() & {"trials", "counts"}:
            used = counted(self.n, "trial" if "trials" in self.vectors else "observation")
        if self.n_rows:
            used = f"{self.n_rows:,} ({used})"
        reasons = [f"{n:,} dropped {_DROPPED[key]}" for key, n in self.dropped.items() if n]
        if "n_missing" in self.dropped and not reasons:
            reasons = ["none dropped"]
        return "; ".join([f"{used} used", *reasons])

    def _errors(self) -> str:
        clusters, kinds = counted(self.n_clusters, "cluster"), []
        by = "" if self.clustered_by in ("", "cluster") else f" by {self.clustered_by}"
        if self.errors == "independent rows":
            return "independent rows, whose variances may differ"
        if self.errors == "survey":
            units = f"{clusters}{by}" if self.n_clusters else "rows"
            strata = f"{self.n_strata:,} strata ({self.strata})" if self.n_strata else "strata"
            return f"a survey of {units} in {strata}"
        if self.n_periods:
            of_time = "" if self.time in ("", "time") else f" of {self.time}"
            lags = f"; {self.errors}" if "lags" in self.errors else ""
            kinds.append(f"correlated in time ({counted(self.n_periods, 'period')}{of_time}{lags})")
        if self.n_clusters:
            which = " in the coarsest" if "ways" in self.errors else ""
            kind = self.errors if which and not by else f"clustered{by}"
            reason = _CLUSTER_REASONS.get(self.cluster_reason, "")
            kinds.append(f"{kind} ({clusters}{which}){reason}")
        return ", and ".join(kinds) or self.errors


def recorded(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """The facts that every way in saves under the same names."""
    counts = {key: attrs[key] for key in (*_COUNTS, *_DROPPED) if key in attrs}
    for key, count in counts.items():
        if not isinstance(count, int | np.integer):
            raise ValueError(
                f"This result is damaged: its {key!r} was changed. Open the file as it was saved."
            )
    return {
        **{key: str(attrs[key]) for key in _TEXTS if key in attrs},
        **{key: int(counts[key]) for key in _COUNTS if key in counts},
        "vectors": {role: str(attrs[role]) for role in _VECTORS if role in attrs},
        "dropped": {key: int(counts[key]) for key in _DROPPED if key in counts},
    }


def percent(prob: float) -> str:
    return f"{100 * prob:.10g}%"


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def shortened(text: str) -> str:
    return text if len(text) <= _LONGEST else f"{text[:_LONGEST]} ..."
