"""The report on a result of `robustify`: which rows or clusters move which parameter."""

from collections.abc import Iterator
from dataclasses import asdict, fields

import numpy as np
import pandas as pd

from ..answers.jackknife_table import verdicts
from ..core.jackknife.calibration import OWN_LATENT
from ..results.robustified import Robustified
from ..support.messages import Finding, listing
from .diagnosis import InfluenceDiagnosis

_INFLUENTIAL_SDS = 1.0


def diagnose_robustified(result: Robustified) -> InfluenceDiagnosis:
    calibration = result.calibration
    in_sds = result.influence() / np.where(calibration.is_constant, np.inf, calibration.model_sd)
    influence = pd.DataFrame(in_sds, result.all_units.labels, result.labels, copy=False)
    coefficients = _coefficients(result, influence)
    findings = result.findings
    findings += _advisories(result, influence)
    table = pd.DataFrame(map(asdict, findings), columns=[field.name for field in fields(Finding)])
    return InfluenceDiagnosis(
        table, coefficients, _rows(result, influence), influence, result.checked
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
            f"The model is overconfident of {listing(result.labels[worst])}: the sd should be up "
            f"to {calibration.raw_ratio[worst[0]]:.1f} times as large.",
            "Report the widened intervals, or mend the likelihood (its variance, its tails or its "
            "group effects) and check again.",
        )
    shared = influence.loc[:, calibration.blind != OWN_LATENT]  # a unit rightly moves its own
    largest = shared.abs().max(axis=1).sort_values(ascending=False, kind="stable")
    if len(influential := largest.index[largest > _INFLUENTIAL_SDS]):
        yield Finding(
            f"influential {kind}s",
            f"Single {kind}s move a parameter by over one of the model's sds: "
            f"{listing(influential)}.",
            "Check them for errors, and report the fit with and without them.",
        )
