import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

import tsmsm_econ as tm
from tests.support import (
    KEYS,
    PROPENSITY,
    add_lags,
    assert_close,
    ignore_warnings,
    make_factor_free_panel,
    make_msm,
    make_tensor_msm,
    read_reference,
)
from tsmsm_econ.exceptions import (
    EstimationError,
    PanelError,
    SeparationWarning,
    WeightWarning,
)

HAART = {"entity": "patient", "time": "fuptime"}
TEXTBOOK = {"history": "all", "adjust": False}
EACH_PERIOD = "a ~ x1 + x2 + " + " + ".join(
    f"lag({v}, range(1, 3), fill=0)" for v in ("a", "x1", "x2")
)


def make_haart_weights(data, **options):
    formula = "haartind ~ sex + age + Q('cd4.sqrt')"
    return tm.IPW.from_formula(
        formula, data, **HAART, numerator="haartind ~ sex + age", absorbing=True, **options
    )


@pytest.fixture(scope="module")
def msmdata():
    wide = read_reference("csv/msmdata.csv")
    columns = [
        {
            "id": wide.index,
            "t": t + 1,
            "a": wide[f"A_{t + 1}"],
            "x1": wide[f"X1_{t}"],
            "x2": wide[f"X2_{t}"],
            "y": wide["Y_B"] if t == 2 else np.nan,
        }
        for t in range(3)
    ]
    return pd.concat(map(pd.DataFrame, columns))


def make_weightit_ipw(data, kind):
    options = (
        {"numerator": "a ~ lag(a, fill=0) * lag(a, 2, fill=0)"}
        if kind == "sw"
        else {"stabilize": False}
    )
    return tm.IPW.from_formula(EACH_PERIOD, data, **KEYS, pooled=False, **options)


def test_absorbing_and_censoring_weights_and_the_weighted_logit_equal_r():
    data, golden = read_reference("csv/haartdat.csv"), read_reference("golden/haartdat_ipwtm.json")
    expected = read_reference("golden/haartdat_ipwtm_weights.csv")
    first = make_haart_weights(data).fit().weights
    both = make_haart_weights(data, censoring="dropout ~ sex + age + Q('cd4.sqrt')")
    assert_close(first, expected["sw_first"], rtol=1e-6)
    assert_close(both.fit().weights / first, expected["sw_cens"], rtol=1e-6)
    # R's example keeps the outcome in the row that marks dropout, so its weights go in as a column.
    data = data.join(both.fit().weights, on=list(HAART.values()))
    options = {"treatment": "haartind", "weights": "weight", "family": sm.families.Binomial()}
    model = tm.MSM.from_formula("event ~ haartind", data, **HAART, **options)
    results = model.fit(cov_type="cluster", cov_kwds={"use_correction": False})
    assert_close(results.params, list(golden["msm_logit"]["coef"].values()), rtol=1e-6)
    assert_close(results.bse, list(golden["msm_logit"]["se"].values()), rtol=1e-6)


@pytest.mark.parametrize("kind", ["w", "sw"])
def test_one_model_a_period_equals_weightit_and_cobalt(msmdata, kind):
    golden, weights = (
        read_reference("golden/msmdata_weightit.json"),
        make_weightit_ipw(msmdata, kind),
    )
    actual = weights.fit()
    assert_close(
        actual.weights.xs(3, level="t"),
        read_reference("golden/msmdata_weightit_weights.csv")[kind],
        rtol=1e-6,
    )
    # WeightIt reports its continuous covariates' coefficients on a standardised scale.
    assert list(actual.params.loc[1].dropna().index) == ["Intercept", "x1", "x2"]
    assert_close(
        actual.params["x2"],
        [golden["den_coef"][f"A_{t + 1}"][f"X2_{t}"] for t in range(3)],
        rtol=1e-6,
    )
    for link, family in (("linear", None), ("logit", sm.families.Binomial())):
        model = make_msm(
            msmdata, "y ~ lag(a, 2) + lag(a) + a", propensity=weights, **TEXTBOOK, family=family
        )
        results = model.fit(cov_type="cluster", cov_kwds={"use_correction": False})
        expected = golden["outcome"][kind]["additive"][link]
        assert_close(results.params, list(expected["coef"].values()), rtol=1e-6)
        assert_close(results.bse, list(expected["se_hc0"].values()), rtol=1e-6)
    table = actual.balance(by="time", final=True)
    for row in (
        read_reference("golden/msmdata_cobalt_smd.csv").query("weights == @kind").itertuples()
    ):
        name, when = row.covariate.lower().split("_")
        lag = row.time - int(when) - (name != "a")
        ours = table.loc[row.time, f"lag({name}, {lag})" if lag else name]
        assert_close(
            ours[["unweighted", "weighted"]], [row.smd_unweighted, row.smd_weighted], rtol=1e-6
        )


def test_bootstrap_errors_are_near_weightits_m_estimation(msmdata):
    model = make_msm(
        msmdata,
        "y ~ lag(a, 2) + lag(a) + a",
        propensity=make_weightit_ipw(msmdata, "sw"),
        **TEXTBOOK,
    )
    expected = read_reference("golden/msmdata_weightit.json")["outcome"]["sw"]["additive"]["linear"]
    np.testing.assert_allclose(
        model.fit(seed=0).bse, list(expected["se_mestimation"].values()), rtol=0.1
    )


def test_cbps_equals_r():
    names = list(read_reference("golden/blackwell_cbps_point.json")["coef_CBPS"])[1:]
    formula = "Q('d.gone.neg') ~ " + " + ".join(f"Q('{name}')" for name in names)
    actual = tm.IPW.from_formula(
        formula,
        read_reference("csv/blackwell.csv"),
        entity="demName",
        time="time",
        subset="time == 1",
        method="cbps",
        stabilize=False,
    ).fit()
    expected = read_reference("golden/blackwell_cbps_point_weights.csv").set_index("demName")[
        "ps_CBPS"
    ]
    assert_close(actual.propensity.xs(1, level="time")[expected.index], expected, rtol=1e-4)
    assert_close(actual.balance()["weighted"], 0)


def test_probit_and_fixed_effects_equal_statsmodels():
    data = make_factor_free_panel(30, 20)
    data.loc[data.id < 2, "a"] = 1
    frame = add_lags(data, 1).dropna().reset_index()
    probit = tm.IPW.from_formula(PROPENSITY, data, **KEYS, method="probit", history=1).fit()
    expected = smf.probit("a ~ a1 + x", frame).fit(
        disp=0, cov_type="cluster", cov_kwds={"groups": frame.id, "use_correction": False}
    )
    assert_close(probit._coefficients, np.column_stack([expected.params, expected.bse]), rtol=1e-7)
    assert_close(probit.propensity, expected.predict())
    actual = tm.IPW.from_formula(
        PROPENSITY + " + EntityEffects + TimeEffects", data, **KEYS, history=1
    ).fit()
    expected = smf.logit("a ~ a1 + x + C(id) + C(t)", frame.query("id >= 2")).fit(disp=0)
    assert_close(actual.params, expected.params[-2:])
    assert_close(actual.propensity.loc[2:], expected.predict())
    assert (actual.weights.loc[:1] == 1).all()
    assert "In 2 entities the treatment never switches" in str(actual.summary())


@ignore_warnings("levels-unbalanced")  # The rows that are always treated still have no counterpart.
def test_firth_adds_a_half_to_each_count_and_cures_separation():
    data = make_factor_free_panel().assign(z=lambda d: d.a * (d.x > 2))
    with pytest.warns(SeparationWarning, match="firth"):
        tm.IPW.from_formula("a ~ z", data, **KEYS, history=1).fit()
    actual = tm.IPW.from_formula("a ~ z", data, **KEYS, history=1, method="firth").fit()
    groups = data.groupby("z")["a"]
    assert_close(
        actual.propensity,
        (groups.transform("sum") + 0.5) / (groups.transform("size") + 1),
        rtol=1e-7,
    )


@pytest.mark.filterwarnings("ignore::tsmsm_econ.exceptions.TsmsmWarning")
@pytest.mark.parametrize("method", ["logit", "probit", "cbps", "firth"])
def test_a_perfectly_separating_covariate_gives_finite_numbers_or_an_error(method):
    data = make_factor_free_panel().assign(z=lambda d: (2 * d.a - 1) * (1 + d.x**2))
    model = make_tensor_msm(
        data, propensity=tm.IPW.from_formula("a ~ x + z", data, **KEYS, method=method)
    )
    if method == "cbps":
        with pytest.raises(EstimationError, match="separates"):
            model.fit(rank=0)
    else:
        results = model.fit(rank=0, reps=20, seed=0)
        assert np.isfinite([*results.ipw.weights, *results.bse]).all()
        assert ("Separation" in str(results.summary())) == (method != "firth")


@ignore_warnings("errors-persist")
def test_two_thousand_periods_of_whole_past_weights_do_not_pass_in_silence():
    data = make_factor_free_panel(10, 2000)
    with pytest.raises(EstimationError, match="history="):
        tm.IPW.from_formula(PROPENSITY, data, **KEYS, stabilize=False).fit()
    with pytest.warns(WeightWarning):
        weights = tm.IPW.from_formula(PROPENSITY, data, **KEYS).fit().weights
    assert np.isfinite(weights).all()
    with pytest.warns(WeightWarning):
        assert np.isfinite(make_msm(data, history=None).fit(reps=10, seed=0).bse).all()


def test_a_classifier_is_cross_fitted_by_entity():
    pytest.importorskip("sklearn")
    from sklearn.linear_model import LogisticRegression
    from sklearn.neighbors import KNeighborsClassifier

    data = make_factor_free_panel(100).assign(tag=lambda d: d.id + d.t / 1000)
    options = {**KEYS, "history": 1}
    actual = tm.IPW.from_formula(PROPENSITY, data, **options, method=LogisticRegression()).fit()
    gap = (
        actual.propensity - tm.IPW.from_formula(PROPENSITY, data, **options).fit().propensity
    ).abs()
    assert 1e-4 < gap.mean() < 0.02
    # One neighbour would reproduce every row that it was trained on.
    nearest_neighbour = tm.IPW.from_formula(
        "a ~ tag", data, **options, method=KNeighborsClassifier(1)
    ).fit()
    assert "recalibrated" in str(nearest_neighbour.summary())
    assert (nearest_neighbour.propensity.round().to_numpy() == data["a"]).mean() < 0.7


@pytest.mark.filterwarnings("ignore::tsmsm_econ.exceptions.SupportWarning")
@pytest.mark.filterwarnings("ignore::tsmsm_econ.exceptions.WeightWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"pooled": False},
        {"method": "probit"},
        {"method": "cbps"},
        {"method": "firth"},
        {"method": "classifier"},
        {"censoring": "gone ~ x"},
        {"max_weight": 1.5},
        {"absorbing": True, "max_weight": 20},
    ],
    ids=str,
)
def test_every_option_changes_both_models_and_is_estimated_in_each_replicate(options):
    data = make_factor_free_panel(150, 8, confounding=0.3)
    data["gone"] = (np.random.default_rng(0).random(len(data)) < expit(data.x / 2 - 3)).astype(int)
    if "censoring" in options:
        data = data[data.groupby("id").gone.cumsum() == data.gone]
        data = data.assign(y=data.y.where(data.gone == 0))
    if "absorbing" in options:
        data["a"] = (data.a * (data.x > 1.5)).groupby(data.id).cummax()
    if options.get("method") == "classifier":
        options = {"method": pytest.importorskip("sklearn.naive_bayes").GaussianNB()}
    baseline = options | {"absorbing": False} if "absorbing" in options else {}
    weights, default = (
        tm.IPW.from_formula("a ~ x", data, **KEYS, **o) for o in (options, baseline)
    )
    for build, settings in ((make_msm, {}), (make_tensor_msm, {"rank": 1, "penalty": 0.3})):
        model = build(data, "y ~ a + lag(a)", propensity=weights, history=2)
        results = model.fit(**settings, reps=4, seed=0)
        plain_fit = build(data, "y ~ a + lag(a)", propensity=default, history=2).fit(
            **settings, cov_type=None
        )
        assert abs(results.params["a"] - plain_fit.params["a"]) > 1e-7
        assert (results.bse > 0).all()
    plan = model._design.weight_estimator
    entity_weights = np.random.default_rng(0).exponential(size=150)[data["id"]]
    assert (
        np.abs(
            plan.estimate(entity_weights).log_weights
            - plan.estimate(np.ones(len(data))).log_weights
        ).max()
        > 0.01
    )
    assert results.ipw.weights.max() <= options.get("max_weight", np.inf)


def test_absorbing_rejects_a_treatment_that_stops():
    with pytest.raises(PanelError, match="after an earlier 1.*id=0"):
        tm.IPW.from_formula("a ~ x", make_factor_free_panel(), **KEYS, absorbing=True).fit()
