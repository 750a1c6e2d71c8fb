"""Further absorbed effects, two-way errors, counts and survey weights, against independent fits."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

import tsmsm_econ as tm
from tests.support import (
    KEYS,
    TWO_WAY,
    assert_close,
    drop_random_rows,
    ignore_warnings,
    make_factor_free_panel,
    make_full_rank_wls,
    make_msm,
    make_panel,
    make_tensor_msm,
    make_unweighted_msm,
    read_reference,
)
from tsmsm_econ.exceptions import FormulaError, PanelError

pytestmark = [
    ignore_warnings(
        "past-short",
    ),
    pytest.mark.filterwarnings("ignore:The inplace keyword"),
    pytest.mark.filterwarnings("ignore:.*(singular|rank|Rank)"),
]
FURTHER = " + EntityTrends + FixedEffects(region, t)"
RAW = {"use_correction": False}


def add_groups(data, seed=0):
    rng = np.random.default_rng(seed)
    size = len(data)
    return data.assign(
        region=data["id"] % 3,
        pair=data["id"] // 2,
        kind=rng.choice(list("pqrs"), size),
        w=rng.exponential(size=size) + 0.1,
        count=rng.poisson(rng.gamma(2, np.exp(0.3 * data["a"] + 0.2 * data["x"]))),
    )


DATA = add_groups(drop_random_rows(make_factor_free_panel(30, 12), 0.15))


@pytest.mark.parametrize(
    ("terms", "dummies"),
    [
        ("EntityEffects + TimeEffects + FixedEffects(kind)", "C(id) + C(t) + C(kind)"),
        ("EntityTrends", "C(id) + C(id):t"),
        (
            "TimeEffects + FixedEffects(kind)" + FURTHER,
            "C(id) + C(id):t + C(region):C(t) + C(kind)",
        ),
        (
            "FixedEffects(region, t) + FixedEffects(kind, t > 5)",
            "C(region):C(t) + C(kind):C(t > 5)",
        ),
        ("FixedEffects(id, t // 4) + FixedEffects(t)", "C(id):C(t // 4) + C(t)"),
        ("EntityEffects + TimeEffects + C(id):t", "C(id) + C(t) + C(id):t"),
        ("EntityEffects + C(region):C(t)", "C(id) + C(region):C(t)"),
    ],
)
def test_absorbed_effects_equal_dummies(terms, dummies):
    fit = make_unweighted_msm(DATA, f"y ~ a + x + {terms}", weights="w").fit(
        cov_type="cluster", cov_kwds=RAW
    )
    peer = make_full_rank_wls(f"y ~ a + x + {dummies}", DATA, DATA["w"]).fit(
        cov_type="cluster", cov_kwds={"groups": DATA["id"], **RAW}
    )
    assert_close(fit.params[["a", "x"]], peer.params[["a", "x"]])
    assert_close(fit.bse[["a", "x"]], peer.bse[["a", "x"]])
    assert ("redundant column" in str(fit.summary())) == ("C(" in terms)


@pytest.mark.parametrize("effects", ["id + t", "id + t + kind", "id + region:t"])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({"cluster": "id"}, {"vcov": {"CRV1": "id"}}),
        ({"cluster": ["id", "t"]}, {"vcov": {"CRV1": "id + t"}}),
        ({"cluster": ["t", "pair"]}, {"vcov": {"CRV1": "t + pair"}}),
        (
            {"cov_type": "driscoll-kraay", "cov_kwds": {"maxlags": 2}},
            {"vcov": "DK", "vcov_kwargs": {"lag": 2, "time_id": "t", "panel_id": "id"}},
        ),
    ],
)
def test_standard_errors_are_pyfixests(effects, ours, theirs):
    pyfixest = pytest.importorskip("pyfixest")
    terms = " + ".join(f"FixedEffects({e.replace(':', ', ')})" for e in effects.split(" + "))
    fit = make_unweighted_msm(DATA, f"y ~ a + x + {terms}", weights="w").fit(
        **{"cov_type": "cluster"}
        | ours
        | {"cov_kwds": ours.get("cov_kwds", {}) | {"df_adjust": False}}
    )
    peer = pyfixest.feols(f"y ~ a + x | {effects}", DATA, weights="w", **theirs)
    assert_close(fit.bse, peer.se(), rtol=1e-5)
    assert_close(fit.pvalues, peer.pvalue(), rtol=1e-4)


def test_two_way_and_kernel_errors_are_statsmodels():
    data, model = DATA.sort_values(["id", "t"]), make_unweighted_msm(DATA, "y ~ a + x")
    ols = smf.ols("y ~ a + x", data)
    both = ols.fit(cov_type="cluster", cov_kwds={"groups": data[["id", "t"]].to_numpy(), **RAW})
    assert_close(
        model.fit(cov_type="cluster", cluster=["id", "t"], cov_kwds=RAW).cov_params(),
        both.cov_params(),
    )
    kernel = ols.fit(
        cov_type="hac-groupsum", cov_kwds={"time": data["t"].to_numpy(), "maxlags": 3, **RAW}
    )
    assert_close(
        model.fit(cov_type="driscoll-kraay", cov_kwds={"maxlags": 3, **RAW}).bse, kernel.bse
    )


def test_a_two_way_variance_that_collapses_gives_way_to_the_one_way():
    model = make_unweighted_msm(
        DATA, "y ~ a + x + EntityEffects + FixedEffects(region, t)", weights="w"
    )
    both, alone = (
        model.fit(cov_type="cluster", cluster=c, cov_kwds=RAW) for c in (["kind", "id"], "id")
    )
    assert_close(
        both.bse["x"], alone.bse["x"]
    )  # With four kinds, the difference is a sixth of that.


def test_the_two_way_bootstrap_sees_common_shocks(tmp_path):
    data = make_panel(60, 30)
    data["y"] += 2 * data["a"] * np.sin(data["t"] ** 2)
    model = make_unweighted_msm(data, TWO_WAY)
    sandwich = model.fit(cov_type="cluster", cluster=["id", "t"]).atet().std_err
    assert_close(model.fit(resample="both", reps=199, seed=0).atet().std_err, sandwich, rtol=0.15)
    assert model.fit(cov_type="cluster").atet().std_err < 0.7 * sandwich
    fit = make_tensor_msm(data, history=1).fit(rank=1, penalty=0.3, resample="both", reps=9, seed=0)
    fit.save(tmp_path / "fit")
    again = tm.load(tmp_path / "fit")
    assert_close(again.atet(by="time").std_err, fit.atet(by="time").std_err)
    assert again.test_factors().df == 28
    assert str(again.summary()) == str(fit.summary())


@pytest.mark.parametrize("terms", ["", " + TimeEffects", " + EntityEffects + FixedEffects(kind)"])
@pytest.mark.parametrize("family", ["poisson", "negative-binomial"])
def test_counts_with_exposure_are_statsmodels(terms, family, tmp_path):
    dummies = (
        terms.replace("TimeEffects", "C(t)")
        .replace("EntityEffects", "C(id)")
        .replace("FixedEffects", "C")
    )
    data = DATA.assign(w=DATA["w"].clip(0.7, 1.5), shift=np.sin(DATA["t"]) / 9)
    make = smf.poisson if family == "poisson" else smf.negativebinomial
    model = make(f"count ~ a + x{dummies}", data, exposure=data["w"], offset=data["shift"])
    peer = model.fit(
        model.fit(disp=0, maxiter=500).params,
        method="newton",
        disp=0,
        cov_type="cluster",
        cov_kwds={"groups": data["id"], **RAW},
    )
    fit = make_unweighted_msm(
        data,
        f"count ~ a + x{terms}",
        family=sm.families.Poisson() if family == "poisson" else family,
        exposure="w",
        offset=data["shift"],
    ).fit(bias_correction=None, cov_type="cluster", cov_kwds=RAW)
    assert_close(fit.params[["a", "x"]], peer.params[["a", "x"]], rtol=1e-5)
    assert_close(fit.bse[["a", "x"]], peer.bse[["a", "x"]], rtol=1e-4)
    if family == "poisson":
        assert fit.dispersion is None
    else:
        assert np.isclose(fit.dispersion, peer.params["alpha"], 1e-5)
    fit.save(tmp_path / "fit")
    untreated = peer.predict() / np.exp(peer.params["a"] * data["a"])
    assert_close(
        tm.load(tmp_path / "fit").ate().estimate,
        untreated.mean() * np.expm1(peer.params["a"]),
        rtol=1e-5,
    )


def test_burgoons_dispersion():
    formula = (
        "terrorinclead ~ totspendrevlog + govleft + democ + poplog + govcap + conflict + tradelog"
        " + terrorinc + europe + africa + asia + america + TimeEffects"
    )
    fit = tm.MSM.from_formula(
        formula,
        read_reference("csv/burgoon.csv"),
        entity="cow",
        time="year",
        treatment="totspendrevlog",
        treatment_type="continuous",
        family="negative-binomial",
    ).fit(cov_type="cluster")
    assert_close([fit.params["totspendrevlog"], fit.dispersion / 10], [-0.560, 0.112], atol=5e-4)
    assert_close(fit.tvalues[["totspendrevlog", "terrorinc"]], [-2.55, 6.20], rtol=0.01)


def test_groups_without_events_are_dropped_under_a_link():
    data = DATA.assign(count=DATA["count"] * (DATA["kind"] != "p"))
    fit = make_unweighted_msm(
        data, "count ~ a + FixedEffects(kind)", family=sm.families.Poisson()
    ).fit(reps=0)
    assert fit.nobs == (data["kind"] != "p").sum()
    assert "outcome never varies" in str(fit.summary())


@pytest.mark.parametrize("kind", ["binary", "continuous"])
def test_absorbed_trends_and_shocks_leave_the_tensor_and_its_correction_as_they_were(kind):
    data = add_groups(
        make_panel(45, 24, outcome_feedback=-0.2, outcome_persistence=0.3, treatment_type=kind)
    )
    nuisance = 3 * np.sin(data["id"]) * data["t"] + 5 * np.cos(data["region"] * data["t"] ** 2)
    fits = [
        make_tensor_msm(
            d,
            TWO_WAY + FURTHER,
            propensity=None,
            treatment="a",
            adjust="x",
            history=2,
            treatment_type=kind,
        ).fit(rank=2, reps=4, seed=0)
        for d in (data, data.assign(y=data["y"] + nuisance, x=data["x"] - nuisance))
    ]
    first, second = (fit.contrast([1, 1], [0, 0]) for fit in fits)
    assert_close(second.estimate, first.estimate, rtol=1e-4)
    assert_close(
        second.std_err, first.std_err, rtol=5e-3
    )  # Replicates stop within 0.003 of an error.


def test_the_tensor_absorbs_what_dummies_would():
    data = add_groups(make_panel(40, 16))
    # Dummies move again when the shrinkage is undone, and absorbed effects do not. So keep it
    # small.
    options = {"rank": 2, "penalty": 0.02, "reps": 0, "bias_correction": None, "treatment_rank": 0}
    fits = [
        make_tensor_msm(data, TWO_WAY + terms, history=1).fit(
            **options, solver_options={"tol": 1e-11}
        )
        for terms in (FURTHER, " + C(id):t + C(region):C(t)")
    ]
    assert_close(fits[0].cell_effects, fits[1].cell_effects, atol=5e-3)


def test_the_correction_allows_for_trends():
    data = make_factor_free_panel(
        1500, 20, outcome_persistence=0.5, confounder_response=(0, 0), lag_effects=(0, 0)
    )
    model = make_unweighted_msm(data, "y ~ a + x + lag(y) + EntityTrends + TimeEffects")
    plain_fit, corrected = (model.fit(bias_correction=c, reps=0) for c in (None, "analytic"))
    assert abs(corrected.params["lag(y)"] - 0.5) < 0.012 < 0.05 < 0.5 - plain_fit.params["lag(y)"]


@ignore_warnings("cells-left-out")
def test_imputation_takes_further_effects():
    data = DATA.assign(a=1 * ((DATA["id"] < 12) & (DATA["t"] > 6 + DATA["id"] % 2)))
    model = tm.Counterfactual.from_formula("y ~ x" + FURTHER, data, **KEYS, treatment="a")
    peer = smf.ols("y ~ x + C(id) + C(id):t + C(region):C(t)", data.query("a == 0")).fit()
    treated = data.query("a == 1")
    fit = model.fit(method="parallel", reps=5)
    assert_close(fit.atet().estimate, (treated["y"] - peer.predict(treated)).mean())
    assert np.isfinite(model.fit(method="factors", rank=1, reps=5).atet().std_err)
    with pytest.raises(ValueError, match="EntityTrends cannot go with method='forecast'"):
        model.fit()
    whole = data.assign(a=1 * (((data["region"] == 0) | (data["id"] == 1)) & (data["t"] > 7)))
    fit = tm.Counterfactual.from_formula("y ~ 1" + FURTHER, whole, **KEYS, treatment="a").fit(
        method="parallel", reps=0
    )
    assert set(fit.cell_effects.index.get_level_values("id")) == {1}


@ignore_warnings("levels-unbalanced")  # Duplicated entities overstate the evidence of imbalance.
@pytest.mark.parametrize("seed", [0, 8])
@pytest.mark.parametrize("kind", ["binary", "ordered", "continuous"])
def test_a_sampling_weight_of_two_is_an_entity_drawn_twice(seed, kind):
    data = make_factor_free_panel(seed=seed, treatment_type=kind).assign(
        w=lambda d: 1 + (d["id"] % 3 == 0)
    )
    twice = pd.concat([data, data.query("w == 2").eval("id = id + 1000")])
    options = {"formula": "y ~ a + a:x + lag(a)", "history": 2, "treatment_type": kind}
    weighted = make_msm(data.eval("w = 70 * w"), **options, sampling_weights="w").fit(reps=0)
    repeated = make_msm(twice, **options).fit(reps=0)
    assert_close(weighted.ate().estimate, repeated.ate().estimate, rtol=1e-6)
    if kind != "continuous":  # A dose's propensity formula is adjusted for, without weights.
        assert_close(weighted.ipw.params, repeated.ipw.params, rtol=1e-6)


def simulate_survey(rng, entities):
    """The population's effect is 1, but who is sampled depends on treatment, x and the effect."""
    x, size = rng.normal(size=(2, entities))
    a = 1.0 * (rng.random(entities) < expit(x))
    probability = expit(x * (1 - 2 * a) + size) * 0.8 + 0.2
    people = pd.DataFrame({"x": x, "a": a, "y": x + (1 + size) * a, "w": 1 / probability, "t": 0})
    return people[rng.random(entities) < probability].rename_axis("id").reset_index()


def test_survey_weights_recover_the_population():
    data = simulate_survey(np.random.default_rng(0), 30000)
    options = {"formula": "y ~ a", "propensity": "a ~ x", "history": 1, "adjust": False}
    right, wrong = (
        make_msm(data, **options, **{k: "w"}).fit(reps=0) for k in ("sampling_weights", "weights")
    )
    assert abs(right.ate().estimate - 1) < 0.04 < 0.3 < abs(wrong.ate().estimate - 1)
    assert abs(right.ipw.balance().loc["x", "weighted"]) < 0.03


def test_imputation_and_event_studies_average_under_sampling_weights():
    data = make_factor_free_panel(40, 12).assign(w=lambda d: 1 + (d["id"] % 3 == 0))
    twice = pd.concat([data, data.query("w == 2").eval("id = id + 1000")])
    for estimate in (
        lambda d, **k: tm.event_study(
            "y", d, **KEYS, propensity="a ~ x", horizons=[1], reps=0, **k
        ),
        lambda d, **k: (
            tm.Counterfactual.from_formula(
                "y ~ x", d.assign(a=(d["t"] > 5 + d["id"] % 10) * 1), **KEYS, treatment="a", **k
            )
            .fit(method="parallel", reps=0)
            .atet()
        ),
    ):
        assert_close(
            estimate(data, sampling_weights="w").estimate, estimate(twice).estimate, rtol=1e-6
        )


def test_compare_names_effects_errors_and_corrections():
    model = make_unweighted_msm(DATA, "y ~ a + lag(y)" + FURTHER)
    table = tm.compare(
        [
            model.fit(cov_type="cluster", cluster=["id", "t"], bias_correction="analytic"),
            model.fit(cov_type="driscoll-kraay", bias_correction=None),
        ]
    ).to_frame()
    assert table.loc["Fixed effects"].iloc[0] == "entity, entity trends, region x t"
    assert table.loc["Standard errors"].tolist() == [
        "clustered, id and t",
        "Driscoll-Kraay, 2 lags",
    ]
    assert table.loc["Bias correction"].tolist() == ["analytic", "none"]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ a + lag(a) + FixedEffects(kind)", {}, "FixedEffects.kind."),
        ("count ~ a + lag(a)", {"family": sm.families.Poisson(), "exposure": "w"}, "the offset"),
    ],
)
def test_groups_and_offsets_that_the_treatment_moves_are_fixed_with_a_warning(
    formula, options, message
):
    data = add_groups(make_factor_free_panel(200, 8))
    data["w"] += data.groupby("id")["a"].shift(fill_value=0)
    results = make_msm(data, formula, **options).fit(reps=0)
    with pytest.warns(tm.exceptions.SpecificationWarning, match=message):
        results.contrast("11", "00")


def test_what_cannot_go_together_is_rejected_by_name():
    model, poisson = make_unweighted_msm(DATA, TWO_WAY), {"family": sm.families.Poisson()}
    by_region = DATA.assign(a=1 * (DATA["region"] + DATA["t"] > 6))
    for error, message, call in (
        (FormulaError, "a is absorbed", lambda: make_unweighted_msm(by_region, "y ~ a" + FURTHER)),
        (
            FormulaError,
            "a is collinear",
            lambda: make_unweighted_msm(by_region, "y ~ a + C(region):C(t)"),
        ),
        (
            FormulaError,
            "contain the treatment",
            lambda: make_unweighted_msm(DATA, "y ~ a + FixedEffects(a, t)"),
        ),
        (FormulaError, "interaction", lambda: make_unweighted_msm(DATA, "y ~ a:EntityTrends")),
        (ValueError, "log link", lambda: make_unweighted_msm(DATA, TWO_WAY, exposure="w")),
        (
            PanelError,
            "not positive",
            lambda: make_unweighted_msm(DATA, "count ~ a", exposure="a", **poisson),
        ),
        (
            ValueError,
            "count twice",
            lambda: make_unweighted_msm(DATA, TWO_WAY, weights="w", sampling_weights="w"),
        ),
        (ValueError, "two different", lambda: model.fit(cluster=["id", "t", "kind"])),
        (
            ValueError,
            "cannot go with cluster=",
            lambda: model.fit(cov_type="driscoll-kraay", cluster="id"),
        ),
        (
            ValueError,
            "needs cov_type='bootstrap'",
            lambda: model.fit(cov_type="cluster", resample="both"),
        ),
        (
            ValueError,
            "cannot go with EntityTrends",
            lambda: make_unweighted_msm(DATA, "y ~ a" + FURTHER).fit(bias_correction="jackknife"),
        ),
        (ValueError, "rank=0 only", lambda: make_tensor_msm(DATA).fit(cov_type="driscoll-kraay")),
    ):
        with pytest.raises(error, match=message):
            call()
