"""Public-domain example data."""

from importlib.resources import files
from typing import Literal

import pandas as pd

from ..support.options import check_choice

__all__ = ["load"]

_Name = Literal["engel", "grunfeld", "nhanes", "randhie"]

_STATSMODELS = "Public domain, by way of statsmodels."
_SOURCES = {
    "engel": "Engel (1857), as used by Koenker and Bassett (1982); from R's quantreg. "
    f"{_STATSMODELS}",
    "grunfeld": f"Grunfeld (1950), as reconstructed by Kleiber and Zeileis (2008). {_STATSMODELS}",
    "nhanes": "The US National Center for Health Statistics' NHANES 2009-2010. Public domain, by "
    "way of Thomas Lumley's R package survey.",
    "randhie": "The RAND Health Insurance Experiment, as prepared by Cameron and Trivedi (2005). "
    f"{_STATSMODELS}",
}


def load(name: _Name) -> pd.DataFrame:
    """Load a data set that ships with the package.

    "nhanes" is a work of the US government. The others were taken from statsmodels, which marks
    them as public domain.

    Parameters
    ----------
    name : {"engel", "grunfeld", "nhanes", "randhie"}
        "engel": the annual `income` and food expenditure `foodexp` of 235 Belgian working-class
        households. Engel (1857), as used by Koenker and Bassett (1982).

        "grunfeld": the gross investment `invest`, market `value` and stock of `capital` of 11 US
        firms (`firm`) in each `year` from 1935 to 1954. Grunfeld (1950), as reconstructed by
        Kleiber and Zeileis (2008).

        "nhanes": 8,591 people of the National Health and Nutrition Examination Survey 2009-2010,
        by the US National Center for Health Statistics, as extracted for Thomas Lumley's R package
        survey. The stratum `SDMVSTRA`, primary sampling unit `SDMVPSU` and weight `WTMEC2YR`; high
        total cholesterol `HI_CHOL`, at a threshold of 240 mg/dl, with gaps; `race` (1 Hispanic, and
        otherwise 2 white, 3 black, 4 other); the age group `agecat`; and `RIAGENDR` (1 male, 2
        female).

        "randhie": 20,190 records of the RAND Health Insurance Experiment, as prepared by Cameron
        and Trivedi (2005). Outpatient visits `mdvis`; log(coinsurance + 1) `lncoins`; an
        individual deductible plan `idp`; the log participation incentive `lpi`; the log maximum
        expenditure `fmde`; a physical limitation `physlm`; chronic diseases `disea`; and good,
        fair or poor self-rated health, `hlthg`, `hlthf` and `hlthp`. A person has up to five
        adjacent rows, one for each year, so every fifth row is of another person.

    Returns
    -------
    pandas.DataFrame
        A new copy, with its credit in ``attrs["source"]``.

    Examples
    --------
    >>> import pymc_mdp as mdp
    >>> mdp.datasets.load("engel").shape
    (235, 2)
    """
    check_choice("name", name, _Name)
    with files(__name__).joinpath(f"{name}.csv").open("rb") as file:
        frame = pd.read_csv(file)
    frame.attrs["source"] = _SOURCES[name]
    return frame


def __dir__() -> list[str]:
    return __all__
