"""Panels shipped with the package. The NOTICE file beside them gives sources and licences."""

from importlib import resources

import pandas as pd

__all__ = ["load_democracy", "load_turnout", "load_union_wages"]


def load_democracy() -> pd.DataFrame:
    """Load democracy and income by country and year, 1950 to 2008.

    Regimes are from Cheibub, Gandhi and Vreeland (2010), and the rest from the Penn World Table
    9.1 (Feenstra, Inklaar and Timmer, 2015; CC BY 4.0). This coding of democracy is not that of
    Acemoglu, Naidu, Restrepo and Robinson, so results on it do not replicate theirs.

    Returns
    -------
    DataFrame
        ``country``, ``year``, ``region``, ``continent``, ``democracy`` (0/1), ``log_gdp`` (100
        times the log of real GDP per capita), ``population`` (millions), ``investment_share`` and
        ``trade_share`` (of GDP).

    Examples
    --------
    >>> import tsmsm_econ as tm
    >>> tm.datasets.load_democracy().shape
    (7452, 9)
    """
    return _load("democracy")


def load_union_wages() -> pd.DataFrame:
    """Load union membership and wages of 545 young American men, 1980 to 1987.

    From Vella and Verbeek (1998), as distributed with Wooldridge's textbook.

    Returns
    -------
    DataFrame
        ``person``, ``year``, ``union`` (0/1), ``log_wage``, ``hours`` (a year), ``experience`` and
        ``education`` (years), and the 0/1 columns ``married``, ``poor_health``,
        ``manufacturing``, ``black`` and ``hispanic``.

    Examples
    --------
    >>> import tsmsm_econ as tm
    >>> tm.datasets.load_union_wages().shape
    (4360, 12)
    """
    return _load("union_wages")


def load_turnout() -> pd.DataFrame:
    """Load election-day registration and turnout in 47 American states, 1920 to 2012.

    From Xu (2017). One period is four years, and no state repeals the treatment.

    Returns
    -------
    DataFrame
        ``state``, ``year``, ``turnout`` (per cent), and the 0/1 columns ``edr`` (election-day
        registration), ``mail_in`` (registration by mail) and ``motor`` (motor-voter registration).

    Examples
    --------
    >>> import tsmsm_econ as tm
    >>> tm.datasets.load_turnout().shape
    (1128, 6)
    """
    return _load("turnout")


def _load(name: str) -> pd.DataFrame:
    with resources.files(__name__).joinpath(f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)
