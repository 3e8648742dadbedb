"""Public-domain example data."""

from importlib.resources import files
from typing import Literal

import pandas as pd

from ..support.options import check_choice

__all__ = ["load"]

_Name = Literal["engel", "grunfeld", "randhie"]

_SOURCES = {
    "engel": "Engel (1857), as used by Koenker and Bassett (1982); from R's quantreg",
    "grunfeld": "Grunfeld (1950), as reconstructed by Kleiber and Zeileis (2008)",
    "randhie": "The RAND Health Insurance Experiment, as prepared by Cameron and Trivedi (2005)",
}


def load(name: _Name) -> pd.DataFrame:
    """Load a data set that ships with the package.

    All three were taken from statsmodels, which marks them as public domain.

    Parameters
    ----------
    name : {"engel", "grunfeld", "randhie"}
        "engel": the annual `income` and food expenditure `foodexp` of 235 Belgian working-class
        households. Engel (1857), as used by Koenker and Bassett (1982).

        "grunfeld": the gross investment `invest`, market `value` and stock of `capital` of 11 US
        firms (`firm`) in each `year` from 1935 to 1954. Grunfeld (1950), as reconstructed by
        Kleiber and Zeileis (2008).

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
    frame.attrs["source"] = f"{_SOURCES[name]}. Public domain, by way of statsmodels."
    return frame


def __dir__() -> list[str]:
    return __all__
