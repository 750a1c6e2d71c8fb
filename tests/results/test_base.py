"""Every results class offers the base's members, and works wherever results are taken."""

import pickle
from dataclasses import dataclass

import numpy as np
import pytest
import statsmodels.formula
from statsmodels.iolib.summary2 import summary_col

import tsmsm_econ as tm
from tests.dgp.warning_cases import EFFECTS, KEYS, make_msm, make_staggered_panel
from tests.support import assert_close, save_and_load
from tsmsm_econ.results.base import Coefficients, Results, SummaryData, to_json_dict


@pytest.fixture(scope="module", params=["MSMResults", "CounterfactualResults"])
def results(request):
    data = make_staggered_panel(0).assign(
        x=lambda d: np.random.default_rng([0, 1]).normal(size=len(d))
    )
    if request.param == "MSMResults":
        fit = make_msm(data, "y ~ a + x" + EFFECTS).fit(reps=19, seed=0)
    else:
        model = tm.Counterfactual.from_formula("y ~ x" + EFFECTS, data, **KEYS, treatment="a")
        fit = model.fit(method="parallel", reps=19, seed=0)
    assert type(fit).__name__ == request.param
    return fit


def test_the_coefficients_members_agree(results):
    params, bse = results.params, results.bse
    assert results.df_resid == 29
    assert (bse > 0).all()
    assert_close(results.tvalues, params / bse)
    assert_close(np.diag(results.cov_params()), bse**2)
    assert_close(results.conf_int(results.pvalues["x"]).loc["x"].abs().min(), 0)
    one, joint = results.t_test("x = 0"), results.wald_test("x = 0")
    assert_close(one.tvalue.item(), results.tvalues["x"])
    assert_close(one.conf_int(0.1)[0], results.conf_int(0.1).loc["x"])
    assert_close([one.pvalue.item(), joint.pvalue], [results.pvalues["x"]] * 2)


def test_saving_and_pickling_keep_every_number(results, tmp_path):
    for again in (save_and_load(results, tmp_path), pickle.loads(pickle.dumps(results))):
        assert type(again) is type(results)
        assert again.params.equals(results.params)
        assert again.cov_params().equals(results.cov_params())
        assert again.summary().as_text() == results.summary().as_text()


def test_compare_and_summary_col_show_the_coefficients(results):
    estimate, error = results.params["x"], results.bse["x"]
    for table in (tm.compare([results], digits=4), summary_col([results])):
        assert f"{estimate:.4f}" in table.as_text()
        assert f"({error:.4f})" in table.as_text()


def test_stargazer_shows_the_coefficients_and_the_effect(results):
    html = pytest.importorskip("stargazer.stargazer").Stargazer([results]).render_html()
    assert f"{results.params['x']:.3f}" in html
    assert f"{results.atet().estimate:.3f}" in html


@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
def test_t_test_accepts_interactions_under_either_formula_engine(engine, monkeypatch):
    monkeypatch.setattr(statsmodels.formula.options, "formula_engine", engine)
    data = make_staggered_panel(0).assign(
        x=lambda d: np.random.default_rng([0, 1]).normal(size=len(d))
    )
    fit = make_msm(data, "y ~ a * x" + EFFECTS).fit(cov_type="cluster")
    assert_close(fit.t_test("a:x = 0").pvalue, fit.pvalues["a:x"])
    expected = (fit.params[["a:x", "x"]] - [1, 2]) / fit.bse[["a:x", "x"]]
    assert_close(fit.t_test("a:x = 1, x = 2").tvalue, expected)


@dataclass(frozen=True, eq=False, repr=False)
class MinimalResults(Results):
    coefficients: Coefficients

    @property
    def _coefficients(self):
        return self.coefficients

    def _describe(self):
        return SummaryData(title="Minimal", outcome="y", table_rows={"First-stage F": 12.3456})

    def _to_saved_state(self):
        return {}


def test_a_minimal_subclass_has_a_summary_and_test_statistics_in_the_footer(results):
    minimal = MinimalResults(results._coefficients)
    assert f"{results.params['x']:.4f}" in minimal.summary().as_text()
    assert minimal.wald_test("x = 0").pvalue == results.wald_test("x = 0").pvalue
    assert to_json_dict(minimal)["effects"] == {}
    footer = tm.compare([minimal, results], stats="first_stage_f").to_frame()
    assert footer.loc["First-stage F"].tolist() == ["12.346", ""]
