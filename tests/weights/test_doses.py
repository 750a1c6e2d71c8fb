"""Weights for doses and levels, against R and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import tsmsm_econ as tm
from tests.support import KEYS, add_lags, assert_close, make_factor_free_panel, read_reference
from tsmsm_econ.exceptions import FormulaError, PanelError, WeightWarning

LAST = "lag(a, fill=0)"
KINDS = ["continuous", "categorical", "ordered"]
quiet = pytest.mark.filterwarnings("ignore::tsmsm_econ.exceptions.TsmsmWarning")


def make_ipw(data, kind, formula="a ~ lag(a) + x", **options):
    return tm.IPW.from_formula(formula, data, **KEYS, treatment_type=kind, **options)


@quiet
@pytest.mark.parametrize(
    ("case", "kind", "options"),
    [
        ("gaussian_independence", "continuous", {}),
        ("multinomial_all", "categorical", {}),
        ("ordinal_logit_all", "ordered", {}),
        ("multinomial_first", "categorical", {"absorbing": True}),
        ("ordinal_logit_first", "ordered", {"absorbing": True}),
        ("ordinal_probit_first", "ordered", {"absorbing": True, "method": "probit"}),
    ],
)
def test_weights_equal_ipws(case, kind, options):
    expected = read_reference("doses/ipw.json")[case]
    numerator = "v" if options else LAST
    data = read_reference(f"doses/{expected['data']}")
    fit = make_ipw(data, kind, f"a ~ {numerator} + x + v", numerator=numerator, **options).fit()
    assert_close(fit.weights, expected["weights"], rtol=1e-6)


WEIGHTIT = {
    "continuous": ("continuous", {"numerator": LAST}),
    "continuous_marginal_numerator": ("continuous", {"numerator": "1"}),
    "multinomial": ("categorical", {"numerator": LAST}),
    "multinomial_unstabilized": ("categorical", {"stabilize": False}),
    "ordinal": ("ordered", {"numerator": LAST}),
}


def make_weightit_model(case):
    """WeightIt's analysis of the last period, its results, and our names for its coefficients."""
    expected, (kind, options) = read_reference("doses/weightit_1.7.0.json")[case], WEIGHTIT[case]
    data = read_reference(f"doses/{expected['data']}")
    data["y"] = data["y"].where(data["t"] == data["t"].max())
    weights = make_ipw(data, kind, f"a ~ {LAST} + x + v", pooled=False, **options)
    terms = " + ".join(f"lag(a, {lag})" for lag in range(data["t"].max()))
    options = {"propensity": weights, "history": "all", "adjust": False}
    return tm.MSM.from_formula(f"y ~ {terms}", data, **KEYS, **options), expected


@quiet
@pytest.mark.parametrize("case", WEIGHTIT)
def test_weights_and_coefficients_equal_weightits(case):
    model, expected = make_weightit_model(case)
    fit = model.fit(cov_type="cluster", cov_kwds={"use_correction": False})
    last = fit.ipw.weights.groupby("id").last()
    assert_close(last / last.mean(), expected["weights"] / np.mean(expected["weights"]), rtol=1e-6)
    assert_close(fit.params, list(expected["coef"].values()), atol=1e-6)
    assert_close(fit.bse, list(expected["se_hc0"].values()), atol=1e-6)


def test_a_window_of_densities_is_statsmodels():
    data = make_factor_free_panel(treatment_type="continuous")
    wide = add_lags(data.assign(year=data["t"]), 2)

    def compute_density(formula):
        fit = sm.OLS.from_formula(formula, wide.dropna(subset="a1")).fit()
        return pd.Series(stats.norm.pdf(fit.resid, scale=fit.resid.std(ddof=0)), fit.resid.index)

    below = compute_density("a0 ~ a1 + x0 + C(year)")
    expected = (
        compute_density("a0 ~ a1")
        / below
        * (compute_density("a0 ~ 1") / below).groupby("id").shift()
    )
    fit = make_ipw(data, "continuous", "a ~ lag(a) + x + TimeEffects", history=2).fit()
    assert_close(fit.weights, expected.dropna())
    assert_close(fit.propensity, below)


@pytest.mark.parametrize(("kind", "method"), [("categorical", "logit"), ("ordered", "probit")])
def test_coefficients_and_their_errors_are_statsmodels(kind, method):
    data = make_factor_free_panel(treatment_type=kind)
    fit = make_ipw(data, kind, "a ~ x", method=method, history=1).fit()
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": data["id"], "use_correction": False}}
    if kind == "ordered":
        peer = OrderedModel(data["a"], data[["x"]], distr="probit").fit(
            method="newton", disp=0, **errors
        )
        assert_close(
            fit.params,
            [peer.params["x"], *peer.model.transform_threshold_params(peer.params)[1:3]],
            rtol=1e-5,
        )
        assert f"{peer.bse['x']:.4f}" in str(fit.summary())
    else:
        peer = sm.MNLogit(data["a"], sm.add_constant(data["x"])).fit(disp=0, **errors)
        assert_close(fit.params, peer.params.T.stack())
        assert f"{peer.bse.iloc[1, 1]:.4f}" in str(fit.summary())


@quiet
@pytest.mark.parametrize("kind", KINDS)
def test_estimated_and_known_weights_balance(kind):
    data = make_factor_free_panel(600, treatment_type=kind, confounding=0.4)
    true_weights = tm.IPW.from_probabilities(
        data, **KEYS, treatment="a", probability="true_propensity", treatment_type=kind, history=1
    )
    for weights in (make_ipw(data, kind, history=1), true_weights):
        table = weights.fit().balance(covariates=["x"]).abs()
        assert table["weighted"].max() < 0.06 < 0.25 < table["unweighted"].max()


def test_a_doses_balance_is_a_weighted_correlation():
    data = make_factor_free_panel(treatment_type="continuous")
    fit = make_ipw(data, "continuous", "a ~ x", history=1).fit()
    covariance = np.cov(data["a"], data["x"], aweights=fit.weights)
    assert_close(
        fit.balance().loc["x", "weighted"], covariance[0, 1] / np.sqrt(covariance.diagonal().prod())
    )


@quiet
@pytest.mark.parametrize("kind", KINDS)
def test_censoring_truncation_and_periods_combine(kind):
    data = make_factor_free_panel(200, 6, treatment_type=kind)
    data["gone"] = (data["t"] == 5) & (data["x"] > 1)
    options = {"history": 2, "pooled": False}
    alone = make_ipw(data, kind, **options).fit().weights
    staying = tm.IPW.from_formula(
        "gone ~ x", data.query("t == 5").assign(x=lambda d: d["y"]), **KEYS, history=1
    ).fit()
    both = make_ipw(data.assign(z=data["y"]), kind, censoring="gone ~ z", **options).fit().weights
    stays = ~data.set_index(["id", "t"])["gone"][staying.weights.index]
    assert_close((both / alone)[stays.index[stays]], staying.weights[stays], rtol=1e-6)
    clipped = make_ipw(data, kind, truncate=0.05, **options).fit().weights
    assert_close(clipped, alone.clip(*alone.quantile([0.05, 0.95])))


def test_a_classifier_takes_levels():
    from sklearn.linear_model import LogisticRegression

    data = make_factor_free_panel(300, treatment_type="categorical")
    learned, plain_fit = (
        make_ipw(data, "categorical", history=1, method=m).fit()
        for m in (LogisticRegression(), "logit")
    )
    assert learned.weights.corr(plain_fit.weights) > 0.98


def test_densities_that_cannot_serve_say_so():
    data = make_factor_free_panel(treatment_type="continuous")
    for changed, options, message in (
        (data.assign(a=data["a"].clip(0)), {}, "exactly 0 in .*treatment_type='ordered'"),
        (data.assign(a=data["a"] + data["x"]), {}, "no finite variance.*adjusts for"),
        (data.assign(a=data["a"].where(data["t"] % 2 == 0).ffill()), {}, "stays as it was"),
        (data.assign(a=np.sin(99 * data["y"]) * (1.5 + np.tanh(data["x"]))), {}, "dose's spread"),
    ):
        with pytest.warns(WeightWarning) as caught:
            make_ipw(changed, "continuous", history=1, **options).fit()
        assert pd.Series([str(w.message) for w in caught]).str.contains(message).any()


def test_levels_that_follow_no_one_index_get_a_multinomial_model():
    data = make_factor_free_panel(200, treatment_type="categorical", confounding=1)
    data["a"] = data["a"].map({0: 0, 1: 2, 2: 1})
    expected = make_ipw(data, "categorical", "a ~ x", history=1).fit()
    actual = make_ipw(data, "ordered", "a ~ x", history=1).fit()
    assert_close(actual.weights, expected.weights, rtol=1e-6)
    assert "multinomial logit" in str(actual.summary())
    assert "ordered logit" in str(
        make_ipw(make_factor_free_panel(treatment_type="ordered"), "ordered", history=1)
        .fit()
        .summary()
    )
    with pytest.warns(WeightWarning, match="level 1 still differs.*'categorical'"):
        make_ipw(data, "ordered", "a ~ x", history=1, method="logit").fit()


def test_bad_levels_and_options_are_rejected_by_name():
    data = make_factor_free_panel(treatment_type="ordered")
    named = data.assign(a=data["a"].map({0: "low", 1: "mid", 2: "high"}))
    for error, message, call in (
        (PanelError, "treatment_type='categorical'", lambda: make_ipw(data, "binary")),
        (PanelError, "have no order", lambda: make_ipw(named, "ordered")),
        (PanelError, "must be numeric", lambda: make_ipw(named, "continuous")),
        (PanelError, "limit is 30", lambda: make_ipw(data.assign(a=data["y"]), "categorical")),
        (
            PanelError,
            "level 2 of 'a' never",
            lambda: make_ipw(data, "ordered", subset="a < 2", history=1).fit(),
        ),
        (
            ValueError,
            "no finite variance.*adjust=",
            lambda: make_ipw(data, "continuous", stabilize=False),
        ),
        (
            PanelError,
            "changes after its start",
            lambda: make_ipw(data, "ordered", absorbing=True).fit(),
        ),
        (ValueError, "no level of 'a'", lambda: make_ipw(named, "categorical", reference="none")),
        (ValueError, "method='cbps' cannot", lambda: make_ipw(data, "ordered", method="cbps")),
        (ValueError, "absorbing=True is for", lambda: make_ipw(data, "continuous", absorbing=True)),
        (
            FormulaError,
            "EntityEffects",
            lambda: make_ipw(data, "ordered", "a ~ x + EntityEffects").fit(),
        ),
    ):
        with pytest.raises(error, match=message):
            call()
