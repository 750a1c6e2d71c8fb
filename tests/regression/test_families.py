import re

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

import tsmsm_econ as tm
from tests.support import (
    add_lags,
    assert_close,
    make_factor_free_panel,
    make_msm,
    make_tensor_msm,
    make_unweighted_msm,
    read_reference,
    save_and_load,
)
from tsmsm_econ.exceptions import PanelError

FAMILIES = {"count": sm.families.Poisson(), "event": sm.families.Binomial()}


@pytest.fixture(scope="module")
def data():
    frame, rng = make_factor_free_panel(30, 25), np.random.default_rng(0)
    return frame.assign(
        count=rng.poisson(np.exp(frame.y / 5)), event=rng.binomial(1, expit(frame.y / 4 - 0.4))
    )


@pytest.mark.parametrize("outcome", FAMILIES)
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("", ""),
        (" + TimeEffects", " + C(t)"),
        (" + EntityEffects + TimeEffects", " + C(id) + C(t)"),
    ],
)
@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
def test_a_link_equals_statsmodels_with_effects_on_the_outcomes_scale(data, outcome, ours, theirs):
    model = make_msm(
        data, f"{outcome} ~ a + lag(a){ours}", history=2, family=FAMILIES[outcome], adjust=False
    )
    results = model.fit(
        bias_correction=None, cov_type="cluster", cov_kwds={"use_correction": False}
    )
    frame = add_lags(data, 1).assign(w=results.ipw.weights).dropna().reset_index()
    expected = smf.glm(
        f"{outcome} ~ a + a1{theirs}", frame, family=FAMILIES[outcome], var_weights=frame.w
    ).fit(tol=1e-12, cov_type="cluster", cov_kwds={"groups": frame.id, "use_correction": False})
    assert_close(results.params[-2:], expected.params[-2:])
    assert_close(results.bse[-2:], expected.bse[-2:])
    assert_close(results.predict("01"), expected.predict(frame.assign(a=1, a1=0)))
    on, off = (expected.model.exog.copy() for _ in range(2))
    on[:, -2:], off[:, -2:] = 1, 0
    link = FAMILIES[outcome].link
    gradient = sum(
        sign * link.inverse_deriv(x @ expected.params) @ x for sign, x in ((1, on), (-1, off))
    ) / len(on)
    contrast = results.contrast("11", "00")
    assert_close(
        contrast.estimate,
        np.mean(link.inverse(on @ expected.params) - link.inverse(off @ expected.params)),
    )
    assert_close(contrast.std_err, np.sqrt(gradient @ expected.cov_params() @ gradient), rtol=1e-6)
    assert model.fit(reps=60, seed=0).contrast("11", "00").std_err == pytest.approx(
        contrast.std_err, rel=0.4
    )


def test_an_entity_without_events_does_no_harm_and_neither_does_separation(data):
    frame = data.assign(count=data["count"] * (data.id > 0), sure=data.event * (data.x > 1))
    fits = [
        make_unweighted_msm(
            frame, "count ~ a + EntityEffects", family=FAMILIES["count"], subset=s
        ).fit(cov_type="cluster")
        for s in (None, "id > 0")
    ]
    assert_close(fits[0].params, fits[1].params)
    separated = make_unweighted_msm(frame, "event ~ a + sure", family=FAMILIES["event"]).fit(
        cov_type=None
    )
    assert separated.nobs == (frame.sure == 0).sum()
    with pytest.raises(PanelError, match="Binomial.*id=1"):
        make_unweighted_msm(frame, "count ~ a", family=FAMILIES["event"])


def test_one_model_a_period_is_a_formula(data):
    results = make_msm(data, "y ~ C(t) * (a + lag(a))", history=2).fit(cov_type=None)
    frame = add_lags(data, 1).assign(w=results.ipw.weights).query("t == 9")
    assert_close(
        results.atet(by="time").estimate[9],
        smf.wls("y ~ a + a1", frame, weights=frame.w).fit().params["a"],
    )


@pytest.mark.parametrize("wrong", ["propensity", "outcome"])
def test_either_model_may_miss_a_nonlinear_term(wrong):
    rng, frame = np.random.default_rng(0), make_factor_free_panel(2000, 12)
    x = rng.uniform(-2, 2, len(frame))
    a = rng.binomial(1, expit(0.4 * x + 0.6 * (x**2 - 4 / 3)))
    frame = frame.assign(x=x, a=a, y=a + x + x**2 + rng.normal(size=len(x)))
    naive = make_unweighted_msm(frame, "y ~ a").fit(cov_type=None).atet().estimate - 1
    if wrong == "propensity":
        model = make_tensor_msm(frame, "y ~ a", propensity="a ~ x", adjust="I(x ** 2)", history=2)
    else:
        # The weights see the term. The controls, which default to the weights' terms, do not.
        with_probability = frame.assign(p=expit(0.4 * x + 0.6 * (x**2 - 4 / 3)))
        weights = tm.IPW.from_probabilities(
            with_probability, entity="id", time="t", treatment="a", probability="p"
        )
        model = make_tensor_msm(
            with_probability, "y ~ a", propensity=weights, adjust="x", history=2
        )
    assert abs(model.fit(rank=0, cov_type=None).atet().estimate - 1) < naive / 10


F, L = sm.families, sm.families.links
PAIRS = [
    *(("event", F.Binomial(link())) for link in (L.Probit, L.CLogLog, L.LogLog, L.Cauchy)),
    *(("event", F.Binomial(link())) for link in (L.Log, L.LogC, L.Identity)),
    *(("count", F.Poisson(link())) for link in (L.Sqrt, L.Identity)),
    *(("count", F.NegativeBinomial(link(), alpha=1.12)) for link in (L.Log, L.Identity)),
    *(("size", F.Gamma(link())) for link in (L.InversePower, L.Log, L.Identity)),
    *(("size", F.InverseGaussian(link())) for link in (L.InverseSquared, L.Log)),
    *(("size", F.Gaussian(link())) for link in (L.Log, L.InversePower)),
    ("count", F.Tweedie(var_power=1.5)),
]


@pytest.mark.parametrize(
    ("outcome", "family"),
    PAIRS,
    ids=[f"{type(f).__name__}-{type(f.link).__name__}" for _, f in PAIRS],
)
@pytest.mark.parametrize(("ours", "theirs"), [("", ""), (" + EntityEffects", " + C(g)")])
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
def test_the_sandwich_equals_statsmodels_under_every_link(outcome, family, ours, theirs):
    rng, frame = np.random.default_rng(0), make_factor_free_panel(12, 120)
    frame = frame.assign(
        g=frame.id,
        z=np.tanh(frame.x),
        event=rng.binomial(1, 0.4 + 0.1 * frame.a),
        count=rng.poisson(4 + frame.a),
        size=rng.gamma(6, (4 + frame.a) / 6),
    )
    results = make_unweighted_msm(frame, f"{outcome} ~ a + z{ours}", family=family).fit(
        bias_correction=None, cov_type="cluster", cov_kwds={"use_correction": False}
    )
    expected = smf.glm(f"{outcome} ~ a + z{theirs}", frame, family=family).fit(
        tol=1e-13, cov_type="cluster", cov_kwds={"groups": frame.id, "use_correction": False}
    )
    np.testing.assert_allclose(
        results.params[-2:], expected.params[-2:], atol=1e-3 * results.bse[-2:].min()
    )
    np.testing.assert_allclose(results.bse[-2:], expected.bse[-2:], rtol=1e-4)


def test_burgoons_negative_binomial_and_its_exploding_fit():
    frame = read_reference("csv/burgoon.csv").assign(
        a=lambda d: (d.govleft > 0).where(d.govleft.notna()) * 1.0
    )
    terms = "a + totspendrevlog + democ + poplog + govcap + conflict + tradelog + terrorinc"
    formula = f"terrorinclead ~ {terms} + europe + africa + asia + america + TimeEffects"
    model = tm.MSM.from_formula(
        formula,
        frame,
        entity="cow",
        time="year",
        treatment="a",
        family=F.NegativeBinomial(alpha=1.12),
    )
    results = model.fit(cov_type="cluster")
    assert results.tvalues["terrorinc"] == pytest.approx(6.2, abs=0.15)
    assert np.isnan(results.ate().estimate)
    assert "link explodes" in " ".join(str(results.ate()).split())


def test_entities_whose_outcome_never_varies_are_dropped_and_counted(data):
    frame = data.assign(event=data.event.where(data.id >= 20, data.id % 2))
    whole, subsample = (
        make_unweighted_msm(frame, "event ~ a + EntityEffects", family=F.Binomial(), subset=s).fit(
            cov_type="cluster"
        )
        for s in (None, "id >= 20")
    )
    assert (whole.nobs, whole.df_resid) == (250, 9)
    share = frame.query("id >= 20").a.sum() / frame.a.sum()
    assert_close(whole.atet().estimate, share * subsample.atet().estimate)
    assert_close(whole.atet().std_err, share * subsample.atet().std_err)
    assert "count the effect as zero" in " ".join(str(whole.atet()).split())
    assert re.search(r"outcome never varies.* 500\n", str(whole.summary()))


@pytest.fixture(scope="module")
def rare():
    frame, rng = make_factor_free_panel(90, 6), np.random.default_rng(1)
    return frame.assign(
        count=rng.poisson(0.1 * 3.0**frame.a * (1 + frame.id % 3)) * (frame.t != 2),
        g=frame.id % 3,
        w=1 + frame.id % 4,
    )


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.PerfectSeparationWarning")
def test_averages_equal_those_of_a_fit_that_keeps_the_entities_without_events(rare, tmp_path):
    formula = "count ~ a + EntityEffects + TimeEffects"
    results = make_unweighted_msm(rare, formula, family=F.Poisson(), history=1).fit(reps=0)
    dummies = smf.glm("count ~ a + C(id) + C(t)", rare, family=F.Poisson()).fit()
    effect = dummies.predict(rare.assign(a=1)) - dummies.predict(rare.assign(a=0))
    assert results.nobs < 0.7 * len(rare)
    for result in (results, save_and_load(results, tmp_path)):
        assert_close(result.ate().estimate, effect.mean(), rtol=1e-5)
        assert_close(
            result.atet(by="g").estimate, effect[rare.a == 1].groupby(rare.g).mean(), rtol=1e-5
        )
        late = np.average(effect, weights=rare.w * (rare.t > 1))
        assert_close(
            result.contrast("1", "0", where="t > 1", weights="w").estimate, late, rtol=1e-5
        )
    refit = results.sensitivity(history=[1])
    assert_close(refit["estimate"], effect[rare.a == 1].mean(), rtol=1e-5)


def test_the_bootstrap_varies_the_share_of_entities_with_events():
    # All the entities with events are alike, so the ATET's error is that of their share.
    frame = make_factor_free_panel(200, 4).assign(a=lambda d: d.t % 2)
    frame["count"] = (frame.id < 50) * (1 + 2 * frame.a)
    model = make_unweighted_msm(frame, "count ~ a + EntityEffects", family=F.Poisson())
    effect = model.fit(reps=99, seed=0).atet()
    assert_close(effect.estimate, 0.5, rtol=1e-6)
    assert effect.std_err == pytest.approx(2 * np.sqrt(0.25 * 0.75 / 200), rel=0.2)


@pytest.mark.parametrize("family", [F.Poisson(), F.Poisson(L.Sqrt())])
def test_a_large_panels_shortcut_gives_the_same_standard_errors(data, family, monkeypatch):
    frame = data.assign(count=data["count"] + 1)
    formula = "count ~ a * lag(a) + EntityEffects + TimeEffects"
    results = make_unweighted_msm(frame, formula, family=family).fit(cov_type="cluster")
    expected = results.contrast("11", "01", by="time").std_err
    monkeypatch.setattr("tsmsm_econ.msm.effects._CHUNK_VALUE_COUNT", 1)
    assert_close(results.contrast("11", "01", by="time").std_err, expected, rtol=1e-6)


@pytest.mark.parametrize("family", [F.Gamma(), F.InverseGaussian(), F.Poisson(L.Identity())])
@pytest.mark.parametrize("unit", [1e-4, 1e5])
def test_the_outcomes_units_only_rescale_an_effect(family, unit):
    frame = make_factor_free_panel().assign(
        y=lambda d: np.random.default_rng(0).gamma(6, (4 + d.a) / 6)
    )
    first, second = (
        make_unweighted_msm(frame.assign(y=frame.y * u), "y ~ a + x", family=family)
        .fit(cov_type="cluster")
        .atet()
        for u in (1, unit)
    )
    assert_close(
        [second.estimate / unit, second.std_err / unit], [first.estimate, first.std_err], rtol=1e-5
    )
