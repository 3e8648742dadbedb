"""The mean response at new rows, and its table, which shows those rows' covariates."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core.codes import as_slice
from ..core.draws.posterior import closed_form_deviations
from ..core.linalg import Array
from ..core.solve.families import family_named
from ..inputs.limits import MOST_DRAWN_VALUES
from ..inputs.new_rows import (
    encode_what_can_be,
    level_codes_of_new_rows,
    refuse_uncoded,
    whole_offset,
)
from ..results.container import (
    FORMAT_VERSION,
    InferenceData,
    make_container,
    require_dims,
    savable_labels,
)
from ..results.result import Result
from ..results.validation import check_prediction
from ..support.messages import as_cell, warn
from ..support.options import Scale, check_choice, check_count
from .estimability import ROW, beyond_the_effects, undetermined, warn_of_nan
from .fitted_values import within_levels
from .intervals import Estimates, combination_estimates, means_alone, transformed

_WORKING_VALUES = 2**23
_COVARIATES = "predictions_constant_data"  # ArviZ's name for them
_MOST_KEPT, _MOST_SHOWN = 50, 6
_SAVABLE_NAME = re.compile(r"(?!obs$|covariate_\d+$)\w([^/\x00-\x1f]{0,60}[^/\s])?")


def predict(
    idata: InferenceData,
    new: Any,
    *,
    scale: Scale = "response",
    offset: Any = None,
    exposure: Any = None,
    absorb: Any = None,
    formula: str | None = None,
    draws: int | None = None,
) -> InferenceData:
    """Give the posterior of the mean response at new rows.

    The rows are coded as the fitted ones were: levels, knots and centres are those of the fit.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit`.
    new : data frame, dict or array
        The covariates, or a formula's variables. Named columns may come in any order, and others
        are ignored. A row with a missing value gives NaN. So, with a warning, does one whose mean
        the data do not determine: a new level, an empty cell, or a changed covariate that the
        effects absorb.
    scale : {"response", "link"}, default "response"
        For a logistic or count fit: the mean itself, or its log odds or logarithm.
    offset : float, array or str, optional
        The new rows' offset, if `fit` was given one. The default is the column of `new` that has
        the name it had there. A formula's ``offset()`` always comes from `new`.
    exposure : float, array or str, optional
        Likewise, if `fit` was given one; 1 gives the rate.
    absorb : array, str, list or data frame, optional
        The new rows' levels of the absorbed effects, if `new` lacks the columns that they had in
        the fit. The effects' uncertainty is not known, so by default the intervals are NaN.
    formula : str, optional
        The fit's formula. It is needed only for a result that was read from a file and whose
        formula calls more than the known, harmless transforms.
    draws : int, optional
        The draws in each chain, at most the fit's, which is the default. 0 gives the closed form
        alone, whatever the method: it is quick and small, and `summary` needs no more. It is also
        what you get where the draws would be over 500 million values.

    Returns
    -------
    InferenceData or DataTree
        `predictions` has any draws `mu` (chain, draw, obs), and the group `fit` has `mu_mean`,
        `mu_sd` and `dof`. `summary` tabulates it. On a family's response scale, `mu_mean` and the
        interval are those of the link, transformed, and `mu_sd` is by the delta method.

        `predictions_constant_data` has the rows' covariates, if they are at most 50. The table
        shows them beside its rows, or of over six those that vary. Its index is still that of
        `new`, so ``new.join(table)`` makes them columns. `to_csv` writes them all.

    Examples
    --------
    >>> import pymc_mdp as mdp
    >>> idata = mdp.fit(mdp.datasets.load("engel"), "foodexp")
    >>> predicted = mdp.predict(idata, {"income": [500, 2000]})
    >>> mdp.summary(predicted)[["mean", "sd"]].round(1)
                  mean    sd
    obs income
    0   500      391.5  23.3
    1   2000    1114.7  63.7
    """
    check_choice("scale", scale, Scale)
    result = Result(idata, needs_coefficients=False)
    encoder = result.evaluable_encoder(formula)
    rows = encode_what_can_be(encoder, new, "new")
    X, labels, uncoded = rows.X, rows.labels, rows.uncoded
    beta = _kept_draws(result, draws, len(X))
    has_draws = bool(beta.sizes["draw"])
    if has_draws and beta.sizes["draw"] < result.draws().sizes["draw"]:
        thinned = result.groups | {"posterior": result.groups["posterior"].isel(draw=slice(draws))}
        result = Result(make_container(thinned), needs_coefficients=False)
    offsets, levels = whole_offset(encoder, rows, new, offset, "new", exposure), None
    if projection := result.projection:
        levels, unknown = level_codes_of_new_rows(
            encoder, result.effect_levels, new, absorb, len(X)
        )
        uncoded = uncoded | unknown
        X, effects = within_levels(projection, X, levels)
        offsets = offsets + np.where((levels >= 0).all(axis=1), effects, np.nan)
    elif absorb is not None:
        raise ValueError("absorb is only for a fit that has absorbed effects. Leave it out.")
    if np.isnan(offsets).all():  # as when a level is misspelt
        refuse_uncoded(uncoded, labels, "new")
    named = labels.to_flat_index().rename(ROW)  # for warnings
    causes = uncoded | beyond_the_effects(result, rows, levels)
    known = ~np.isnan(offsets) & ~warn_of_nan(causes, named)

    moments, mu = np.full((3, len(X)), np.nan), np.full((*beta.shape[:2], len(X)), np.nan)
    is_withheld = bool(projection) and result.correction.is_automatic
    if projection:
        warn(
            f"These intervals {'are NaN, as they would leave' if is_withheld else 'leave'} out the "
            "uncertainty of the absorbed effects, and be too narrow for a level's own mean. For "
            "intervals that include it, write the effects as C() terms."
        )
    if not result.names:
        moments[0, known] = offsets[known]
    elif known.any():
        contrasts = result.with_intercept(X[known])
        unseen = {cause: mask[known] for cause, mask in rows.unseen.items() if mask[known].any()}
        causes = unseen | undetermined(result, contrasts, are_rows=True)
        if is_withheld:
            estimates = means_alone(result, contrasts, named[known], causes)
        else:
            estimates = combination_estimates(
                result, contrasts, named[known], causes, is_exact=not has_draws
            )
        moments[:, known] = estimates.mean + offsets[known], estimates.sd, estimates.dof
        if has_draws and not is_withheld:
            for part, values in _draws(result, contrasts, estimates):
                columns = as_slice(np.flatnonzero(known)[part])
                values += offsets[columns]
                mu[..., columns] = values.reshape(*beta.shape[:2], -1)

    obs = {"obs": savable_labels(labels)}
    coords = {"chain": beta["chain"].values, "draw": beta["draw"].values} | obs
    variables = {n: ("obs", v) for n, v in zip(("mu_mean", "mu_sd", "dof"), moments, strict=True)}
    attrs = {"format_version": FORMAT_VERSION, "method": "sandwich"}
    if has_draws:
        attrs["method"] = result.attrs["method"]
    if scale == "response" and not (family := result.family).is_linear:
        for draw in mu.reshape(-1, len(X)):  # in place, as they may fill most of the memory
            draw[:] = family.mean(draw)
        mean = family.mean(moments[0])
        variables |= {"link_mean": variables["mu_mean"], "link_sd": variables["mu_sd"]}
        variables |= {
            "mu_mean": ("obs", mean),
            "mu_sd": ("obs", family.variance(mean) * moments[1]),
        }
        attrs["family"] = family.name
    predictions = xr.Dataset({"mu": (("chain", "draw", "obs"), mu)}, coords)
    groups = {"predictions": predictions} if has_draws else {}
    groups["fit"] = xr.Dataset(variables, obs, attrs)
    groups[_COVARIATES] = covariates_group(rows.given.names, rows.given.column, obs)
    return make_container(groups)


def _kept_draws(result: Result, draws: int | None, n_rows: int) -> xr.DataArray:
    """The first of each chain of `beta`."""
    beta = result.draws()
    chains, held = beta.shape[:2]
    is_needed, draws = draws is not None or result.is_resampled, held if draws is None else draws
    check_count("draws", draws, 0)
    if draws > held:
        raise ValueError(f"draws is {draws:,}, and the fit has {held:,}. Fit with more draws.")
    if chains * draws * n_rows > MOST_DRAWN_VALUES:
        if is_needed:
            warn(
                f"{n_rows:,} rows leave room for {MOST_DRAWN_VALUES // (chains * n_rows):,} draws "
                "in each chain, so this is the closed form alone. For draws, ask for that many."
            )
        draws = 0
    return beta.isel(draw=slice(draws))


def _draws(result: Result, contrasts: Array, estimates: Estimates) -> Iterator[tuple[slice, Array]]:
    """Some contrasts at a time, and their draws (draws, contrasts)."""
    if estimates.draws is not None:
        yield slice(None), estimates.draws
        return
    beta = result.draws().values.reshape(-1, contrasts.shape[1])
    # The coefficients' draws may carry their own dof, or NaN; then start again from the normals.
    is_redrawn = result.correction.is_student or np.isnan(beta[0]).any()
    kept, size = result.draw_positions() if is_redrawn else (None, len(beta))
    length = int(result.state.attrs.get("draws", size))
    step = max(_WORKING_VALUES, beta.size) // size + 1  # of a thinned result, all are made again
    posterior = result.closed_form.unwidened()
    widening = result.closed_form.widening(contrasts) if is_redrawn else None  # known already
    for part in (slice(first, first + step) for first in range(0, len(contrasts), step)):
        if kept is None:
            mu = beta @ contrasts[part].T
        else:
            shape, dof = (-(-size // length), length), estimates.dof[part]
            mu = closed_form_deviations(posterior, result.seed, shape, dof, contrasts[part], kept)
            if widening is not None:
                mu *= widening[part]
            mu += estimates.mean[part]
        mu[:, np.isnan(estimates.sd[part])] = np.nan
        yield part, mu


def prediction_table(groups: dict[str, xr.Dataset], prob: float) -> pd.DataFrame | None:
    """Of a result of `predict`; None for anything else."""
    fit = groups.get("fit")
    if fit is None or "mu_mean" not in fit:
        return None
    require_dims(fit, "obs")
    check_prediction(groups)
    prefix = "link" if "link_mean" in fit else "mu"
    mean, sd, dof = (fit[name].values for name in (f"{prefix}_mean", f"{prefix}_sd", "dof"))
    table = Estimates(mean, sd, dof).table(fit.get_index("obs"), prob)
    if prefix == "link":
        table = transformed(table, family_named(fit.attrs["family"]))
    if fit.attrs["method"] != "sandwich":
        draws = groups["predictions"]["mu"].transpose(..., "obs").values.reshape(-1, len(mean))
        table[["lower", "upper"]] = Estimates(mean, sd, dof, draws).table(table.index, prob)[
            ["lower", "upper"]
        ]
    return labelled(table, groups)


def covariates_group(
    names: Sequence[str], column_of: Callable[[str], pd.Series], obs: dict[str, Any]
) -> xr.Dataset:
    """One variable for each. `long_name` has its name, of which netCDF refuses some."""
    variables = {}
    for k, name in enumerate(names if len(names) <= _MOST_KEPT else []):
        values = pd.Index(column_of(name), tupleize_cols=False)
        key = name if _SAVABLE_NAME.fullmatch(name) else f"covariate_{k}"
        variables[key] = "obs", np.array(savable_labels(values)), {"long_name": name}
    return xr.Dataset(variables, obs)


class LabelledTable(pd.DataFrame):
    """It is shown with each row's covariates beside its label.

    They are neither columns nor levels of the index, so that `new.join(table)` and `table.loc[0]`
    work as on any table of estimates.
    """

    _metadata = ["_covariates"]  # noqa: RUF012  (pandas' own way to declare them)
    _covariates: pd.DataFrame | None = None

    @property
    def _constructor(self) -> type["LabelledTable"]:
        return LabelledTable

    def _beside(self) -> pd.DataFrame:
        """The covariates; none, once the index is no longer sure to name the predicted rows."""
        covariates = self._covariates
        if covariates is not None and self.index.names == ["obs"]:
            if covariates.index.is_unique and self.index.isin(covariates.index).all():
                return covariates.loc[self.index]
            if self.index.is_(covariates.index):  # repeated labels, whose order has not changed
                return covariates
        return pd.DataFrame(index=self.index)

    def _shown(self) -> pd.DataFrame:
        """Of many covariates, only those that tell the rows apart."""
        table, covariates = pd.DataFrame(self), self._beside()
        if covariates.shape[1] > _MOST_SHOWN:
            covariates = covariates.loc[:, covariates.nunique(dropna=False) > 1]
        if not 0 < covariates.shape[1] <= _MOST_SHOWN:
            return table
        levels = [self.index, *(values for _, values in covariates.items())]
        return table.set_axis(pd.MultiIndex.from_arrays(levels))

    def to_csv(self, *args: Any, **options: Any) -> Any:
        """As pandas', with the covariates as the first columns."""
        covariates = self._beside().rename(columns=as_cell)
        for name in covariates.select_dtypes(exclude="number"):
            covariates[name] = [as_cell(x) if isinstance(x, str) else x for x in covariates[name]]
        return pd.concat([covariates, pd.DataFrame(self)], axis=1).to_csv(*args, **options)

    def __repr__(self) -> str:
        with pd.option_context("display.multi_sparse", False):
            return repr(self._shown())

    def _repr_html_(self) -> str | None:
        with pd.option_context("display.multi_sparse", False):
            return self._shown()._repr_html_()


def labelled(table: pd.DataFrame, groups: dict[str, xr.Dataset]) -> pd.DataFrame:
    """With the covariates that the result keeps."""
    group = groups.get(_COVARIATES, xr.Dataset())
    if "obs" not in group.dims or not group.get_index("obs").equals(table.index):
        return table
    columns = {
        str(array.attrs.get("long_name", key)): array.values
        for key, array in group.items()
        if array.dims == ("obs",)
    }
    table = LabelledTable(table)
    table._covariates = pd.DataFrame(columns, table.index)
    return table


def with_covariates(table: pd.DataFrame) -> pd.DataFrame:
    """A prediction's table, indexed by its rows' covariates. Any other stays as it is."""
    if not isinstance(table, LabelledTable) or (shown := table._shown()).index.nlevels == 1:
        return table
    shown.attrs = table.attrs
    return shown
