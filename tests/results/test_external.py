"""`compare` with other packages' results."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
lazy import pyfixest

import tsmsm_econ as tm
from tests.support import assert_close, make_factor_free_panel

DATA = make_factor_free_panel(40, 6).assign(k=lambda d: (d.id + d.t) % 3)
FORMULA = "y ~ a + x"
OLS = smf.ols(FORMULA, DATA).fit()


def fit_linearmodels(name):
    model_class = getattr(pytest.importorskip("linearmodels"), name)
    return model_class.from_formula("y ~ 1 + a + x", DATA.set_index(["id", "t"])).fit()


FITS = {
    "arrays": lambda: OLS.get_robustcov_results("cluster", groups=DATA.id),
    "GLM": lambda: smf.glm(FORMULA, DATA).fit(),
    "GEE": lambda: smf.gee(FORMULA, "id", DATA).fit(),
    "pyfixest": lambda: pyfixest.feols(FORMULA, DATA),
    "PanelOLS": lambda: fit_linearmodels("PanelOLS"),
    "IV2SLS": lambda: fit_linearmodels("IV2SLS"),
}


@pytest.mark.parametrize("name", FITS)
def test_coefficients_share_rows_by_name(name):
    fits = {"OLS": OLS, name: FITS[name]()}
    frame = tm.compare(fits, stars=False, stats=["outcome", "cells", "r2"]).to_frame()
    rows = ["Intercept", "a", "x", "Outcome", "Cells"]
    assert frame.loc[rows, name].tolist() == frame.loc[rows, "OLS"].tolist()
    interval = tm.compare({name: fits[name]}, keep="x", ci=0.9).to_frame().iloc[1, 0]
    bounds = np.array(interval.strip("[]").split(","), dtype=float)
    assert_close(bounds, OLS.conf_int(0.1).loc["x"], atol=0.1)


@pytest.mark.parametrize(
    "make_fit",
    [
        lambda: smf.mnlogit("k ~ x", DATA).fit(disp=0),
        lambda: sm.tsa.VAR(DATA[["x", "y"]].to_numpy()).fit(1),
        lambda: OLS.model.fit_regularized(),
        lambda: OLS.model,
        lambda: OLS.params.to_frame(),
        lambda: OLS.params.to_numpy(),
        lambda: pyfixest.feols("sw(y, k) ~ x", DATA),
    ],
)
def test_an_unsupported_fit_is_rejected_by_column_name(make_fit):
    with pytest.raises(ValueError, match="the column 'Other'"):
        tm.compare({"OLS": OLS, "Other": make_fit()})
