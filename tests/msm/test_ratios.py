"""Risk and rate ratios, named families, and the smaller options of effects and refits."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import tsmsm_econ as tm
from tests.support import (
    KEYS,
    TWO_WAY,
    assert_close,
    make_factor_free_panel,
    make_tensor_msm,
    make_unweighted_msm,
)
from tsmsm_econ.exceptions import EstimationError, SpecificationWarning

DATA = make_factor_free_panel(200, 8)
DATA["count"] = np.random.default_rng(0).poisson(np.exp(0.5 * DATA.a + 0.2 * np.tanh(DATA.x)))
DATA["event"] = 1 * (DATA["count"] > 1)
TEXTBOOK = {"cov_type": "cluster", "cov_kwds": {"use_correction": False}}
PEER_OPTIONS = {"cov_type": "cluster", "cov_kwds": {"groups": DATA.id, "use_correction": False}}


def test_a_poisson_ratio_is_the_exponentiated_coefficient():
    fit = make_unweighted_msm(DATA, "count ~ a + x", family="poisson").fit(**TEXTBOOK)
    peer = smf.poisson("count ~ a + x", DATA).fit(disp=0, **PEER_OPTIONS)
    for effect in (
        fit.atet(scale="ratio"),
        fit.ate(scale="ratio"),
        fit.contrast("1", "0", scale="ratio"),
    ):
        assert_close(effect.estimate, np.exp(peer.params["a"]), rtol=1e-6)
        assert_close(effect.std_err / effect.estimate, peer.bse["a"], rtol=1e-4)
        assert_close(np.log(effect.conf_int()), fit.conf_int().loc["a"], rtol=1e-4)
    table = tm.compare([fit], eform=True, ci=True, stars=False).to_frame()
    assert table.loc["a"].item() == f"{np.exp(peer.params['a']):.3f}"


@pytest.mark.parametrize("family", ["binomial", None])
def test_a_risk_ratio_matches_the_ratio_of_means(family):
    model = make_unweighted_msm(DATA, "event ~ a", family=family)
    effect = model.fit(reps=400, seed=0).ate(scale="ratio")
    peer = smf.poisson("event ~ a", DATA).fit(disp=0, **PEER_OPTIONS)
    assert_close(effect.estimate, np.exp(peer.params["a"]), rtol=1e-6)
    assert_close(effect.std_err / effect.estimate, peer.bse["a"], rtol=0.1)


def test_ratios_that_do_not_exist_are_rejected():
    with pytest.raises(EstimationError, match="positive means"):
        make_unweighted_msm(DATA, "I(y - 100) ~ a").fit(reps=0).atet(scale="ratio")
    with pytest.raises(ValueError, match="bootstrap"):
        make_unweighted_msm(DATA, "event ~ a").fit(**TEXTBOOK).atet(scale="ratio")
    with pytest.raises(ValueError, match="tm.MSM with family"):
        make_tensor_msm(DATA, family="poisson")


def test_a_dose_response_can_have_another_reference():
    data = DATA.assign(a=DATA.x)
    fit = make_unweighted_msm(data, "y ~ a", treatment_type="continuous").fit(reps=0)
    assert_close(fit.dose_response([1, 3], reference=1).estimate, [0, 2 * fit.params["a"]])


def test_a_declared_exogenous_covariate_raises_no_warning():
    formula = "y ~ a + lag(a) + x"
    with pytest.warns(SpecificationWarning):
        expected = make_unweighted_msm(DATA, formula).fit(reps=0).contrast("11", "00")
    actual = make_unweighted_msm(DATA, formula, exogenous="x").fit(reps=0).contrast("11", "00")
    assert (actual.estimate, actual.warnings) == (expected.estimate, ())


def test_sensitivity_varies_the_random_slopes():
    model = make_tensor_msm(tm.simulate.hidden_factors(60, 20, seed=0).data, TWO_WAY)
    choices = [None, "entity"]
    fits = [model.fit(rank=0, n_factors=2, heterogeneity=choice, reps=0) for choice in choices]
    table = fits[0].sensitivity(heterogeneity=choices)
    assert list(table.heterogeneity) == ["none", "entity"]
    assert_close(table.estimate, [fit.atet().estimate for fit in fits], rtol=1e-3)
    assert table.plot().axes


def test_triangulate_passes_on_sampling_weights():
    data = tm.datasets.load_turnout().assign(w=lambda frame: 1 + frame.state.str.contains("M"))
    keys = {"entity": "state", "time": "year", "treatment": "edr", "sampling_weights": "w"}
    study = tm.triangulate("turnout ~ 1", data, **keys, reps=0)
    assert all("sampling_weights" in study.code(name) for name in study.effects)
    assert len(study.effects) == 8
    expected = tm.Counterfactual.from_formula("turnout ~ 1", data, **keys).fit(
        method="parallel", reps=0
    )
    assert_close(study.effects["parallel"].estimate, expected.atet().estimate)


def test_since_counts_periods_under_any_history():
    def count_periods(values):
        events = np.flatnonzero(values)
        return [t - events[events <= t].max(initial=0) for t in range(len(values))]

    def add_counts(data):
        return data.groupby("id").a.transform(count_periods)

    data = DATA.assign(y=DATA.y + 0.3 * add_counts(DATA))
    fit = tm.MSM.from_formula("y ~ since(a)", data, **KEYS, treatment="a").fit(reps=0)
    slope = np.polyfit(add_counts(data), data.y, 1)[0]
    assert_close(fit.params["since(a)"], slope)
    stopped = data.assign(a=data.a * (data.t < 6))
    expected = slope * (add_counts(stopped) - 1)[data.t == 7].mean()
    assert_close(fit.contrast("00", "10", where="t == 7").estimate, expected)
    expected = slope * (add_counts(stopped) - add_counts(data))[data.t == 7].mean()
    assert_close(fit.scenario(0, start=6).effect(where="t == 7").estimate, expected)
