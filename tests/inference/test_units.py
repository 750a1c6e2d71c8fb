"""What counts as an independent unit, in the fit and in every stage around it."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st

import tsmsm_econ as tm
from tests.support import KEYS, TWO_WAY, assert_close, ignore_warnings, make_unweighted_msm
from tsmsm_econ.exceptions import InferenceWarning
from tsmsm_econ.inference.clusters import ScoreDependence
from tsmsm_econ.msm import likelihood_selection
from tsmsm_econ.tensor import lowrank

pytestmark = ignore_warnings("support-histories")
SEEDS = st.integers(0, 10_000)
DRAWS = {"reps": 6, "seed": 0}
SCHEMES = {
    "entities": DRAWS | {"resample": "entity"},
    "blocks": DRAWS | {"resample": "time"},
    "both": DRAWS | {"resample": "both"},
    "cluster": {"cov_type": "cluster"},
    "two-way": {"cov_type": "cluster", "cluster": ["id", "t"]},
    "driscoll-kraay": {"cov_type": "driscoll-kraay", "cov_kwds": {"maxlags": 1}},
}


def simulate_ar1(rng, count, periods, root):
    values = rng.normal(size=(count, periods))
    for t in range(1, periods):
        values[:, t] += root * values[:, t - 1]
    return values


def simulate_panel(
    entities, periods, seed=0, *, root=0.0, switch_probability=0.5, size=1, shared=0.0
):
    """No effect. States of `size` entities share their treatment, and a `shared` shock."""
    rng, (entity, time) = np.random.default_rng(seed), np.indices((entities, periods))
    state, shape = entity // size, (entities // size, periods)
    treated = (rng.random(shape) < switch_probability).cumsum(axis=1) % 2
    y = (
        simulate_ar1(rng, entities, periods, root)
        + shared * simulate_ar1(rng, *shape, root)[state, time]
    )
    columns = {"id": entity, "t": time, "state": state, "a": treated[state, time], "y": y}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def extract_numbers(results):
    return [results.params["a"], results.bse["a"], *results.conf_int().loc["a"], results.df_resid]


def capture_warning(call, code):
    with pytest.warns(InferenceWarning, match=code) as caught:
        results = call()
    return results, next(str(warning.message) for warning in caught if code in str(warning.message))


def test_the_share_that_blocks_show_is_that_of_an_autoregression():
    data = simulate_panel(20, 600, root=0.8, switch_probability=0.05)
    sample = make_unweighted_msm(data, "y ~ a")._design.sample
    dependence = ScoreDependence.from_residuals(
        sample, data[["a"]].to_numpy() - 0.5, data.y.to_numpy()
    )
    root = 0.8 * 0.9  # The errors' times the treatment's.
    for b in (3, 12):
        assert_close(
            dependence.compute_captured_share(b),
            1 - 2 * root * (1 - root**b) / (b * (1 - root**2)),
            atol=0.04,
        )
    assert not dependence.is_cross_correlated


@pytest.mark.parametrize(
    ("entities", "dgp_options", "units"),
    [
        (7, {"root": 0.0, "switch_probability": 0.03}, "blocks of 6 periods"),
        (7, {"root": 0.95}, "blocks of 6 periods"),
        (7, {"root": 0.95, "switch_probability": 0.03}, "7 entities"),
        (3, {"root": 0.6, "switch_probability": 0.1}, r"blocks of \d\d periods"),
        (
            12,
            {"root": 0.6, "switch_probability": 0.1, "size": 6, "shared": 2},
            r"blocks of \d\d periods",
        ),
    ],
)
def test_the_default_units_cover_the_errors_autocorrelation(entities, dgp_options, units):
    model = make_unweighted_msm(simulate_panel(entities, 216, **dgp_options), TWO_WAY, history=1)
    results = model.fit(**DRAWS)
    assert re.search(units, str(results.summary()))
    later = model.fit(reps=0, seed=0).sensitivity(history=[1], reps=6)
    assert_close(later["std_err"], results.bse["a"])


@pytest.mark.parametrize("options", [{"resample": "time"}, {"cov_type": "driscoll-kraay"}])
@pytest.mark.parametrize("size", [1, 5])
def test_short_blocks_or_lags_warn_and_the_advice_keeps_shared_shocks(options, size):
    model = make_unweighted_msm(
        simulate_panel(10, 500, root=0.85, switch_probability=0.03, size=size, shared=1), TWO_WAY
    )
    _, text = capture_warning(lambda: model.fit(**options, **DRAWS), "errors-persist")
    assert ("resample='entity'" in text) == (size == 1)
    if size > 1:
        block = int(re.search(r"'block': (\d+)", text)[1])
        assert not model.fit(resample="time", cov_kwds={"block": block}, **DRAWS).warnings


@pytest.mark.parametrize("states", [2, 3, 4, 15])
@pytest.mark.parametrize("options", [DRAWS, {"cov_type": "cluster"}])
def test_one_adopting_state_has_no_error_and_no_advice_to_drop_the_states(states, options):
    data = simulate_panel(states * 6, 16, root=1, size=6, shared=2).eval(
        "a = (state == 1) * (t > 6) * 1"
    )
    model = make_unweighted_msm(data, TWO_WAY)
    results, text = capture_warning(
        lambda: model.fit(cluster="state", **options), "errors-withheld"
    )
    assert np.isnan(results.bse["a"])
    assert "resample='" not in text


def test_two_clusters_give_no_coefficient_an_error():
    data = simulate_panel(20, 8, size=10).assign(x=lambda d: np.sin(d.state + d.t))
    with pytest.warns(InferenceWarning):
        results = make_unweighted_msm(data, "y ~ x + a + TimeEffects").fit(
            cov_type="cluster", cluster="state"
        )
    assert results.bse.isna().all()


def test_a_lone_switcher_in_a_long_panel_is_not_passed_by_blocks():
    data = simulate_panel(9, 150, root=0.9).eval("a = (id == 4) * (t > 80) * 1")
    results, text = capture_warning(
        lambda: make_unweighted_msm(data, TWO_WAY).fit(**DRAWS), "errors-withheld"
    )
    assert np.isnan(results.bse["a"])
    assert "tm.Counterfactual" in text


def test_a_lone_switcher_with_two_controls_warns_under_the_longest_blocks():
    data = simulate_panel(3, 40, root=1).eval("a = (id == 0) * (t > 20) * 1")
    capture_warning(lambda: make_unweighted_msm(data, TWO_WAY).fit(**DRAWS), "errors-persist")


@ignore_warnings("weights-extreme")
def test_the_interval_reflects_the_error_of_an_entity_with_nearly_all_the_weight():
    data = simulate_panel(30, 12).eval("w = 1 + 500 * (id == 3)")
    results = make_unweighted_msm(data, "y ~ a + EntityEffects", weights="w").fit(
        cov_type="cluster"
    )
    within = data.a - data.groupby("id").a.transform("mean")
    true_std_err = np.linalg.norm(data.w * within) / (data.w @ within**2)
    assert results.bse["a"] < true_std_err / 10
    assert true_std_err < np.ptp(results.atet().conf_int()) < 8 * true_std_err


@ignore_warnings("weights-extreme")
@pytest.mark.parametrize("lone", ["control", "weight"])
def test_an_event_study_that_one_unit_identifies_has_no_error(lone):
    data = simulate_panel(48, 6, size=6).eval("w = 1 + 500 * (id == 9)")
    data["a"] = (data.t >= 3) * (data.state > (0 if lone == "control" else -1)) * 1
    data["a"] *= (data.id < 24) | (lone == "control")
    options = {"cluster": "state"} if lone == "control" else {"weights": "w"}
    with pytest.warns(InferenceWarning, match="errors-withheld"):
        effect = tm.event_study(
            "y", data, **KEYS, propensity="a ~ 1", horizons=[0], **options, **DRAWS
        )
    assert effect.std_err.isna().all()


@pytest.mark.parametrize("options", [SCHEMES["two-way"], SCHEMES["both"]])
def test_a_two_way_summary_shows_each_levels_error(options):
    data = simulate_panel(30, 12).assign(a=lambda d: d.a + 2 * (np.sin(9 * d.y + d.t) > 0))
    results = make_unweighted_msm(data, TWO_WAY, treatment_type="categorical").fit(**options)
    assert all(f"{error:.4f}" in str(results.summary()) for error in results.ate().std_err)


@ignore_warnings("errors-persist")
@given(SEEDS, st.sampled_from(sorted(SCHEMES)), st.sampled_from(["once", "chain", "trend"]))
def test_entities_without_information_change_nothing(seed, scheme, kind):
    data, idle = simulate_panel(9, 20, seed), simulate_panel(30, 20, seed + 1).eval("id = id + 100")
    start = idle.id % 19
    if kind == "chain":  # The second cell is alone in its period, which leaves the first alone.
        idle = idle.assign(t=idle.t.where(idle.t == start, -1 - idle.id + 100))
        idle = idle.drop_duplicates(["id", "t"])
    else:
        idle = idle[(idle.t >= start) & (idle.t <= start + (kind == "trend"))]
    formula = TWO_WAY + (" + EntityTrends" if kind == "trend" else "")
    fits = [
        make_unweighted_msm(d, formula).fit(**SCHEMES[scheme])
        for d in (data, pd.concat([data, idle]))
    ]
    if kind == "chain" and scheme == "blocks":  # The span sets their default length.
        fits[1] = fits[1].model.fit(**SCHEMES[scheme], cov_kwds={"block": 3})
    assert_close(extract_numbers(fits[1]), extract_numbers(fits[0]), rtol=1e-6)


def test_singletons_are_no_units_of_an_imputation():
    data = (
        simulate_panel(10, 8).eval("a = (id < 3) * (t > 4) * 1").assign(x=lambda d: np.sin(9 * d.y))
    )
    once = data[data.t == 0].eval("id = id + 100")
    models = [
        tm.Counterfactual.from_formula("y ~ x", d, **KEYS, treatment="a")
        for d in (data, pd.concat([data, once]))
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tm.exceptions.TsmsmWarning)
        assert_close(
            *(model.fit(method="parallel", **DRAWS).conf_int() for model in models), rtol=1e-6
        )


def test_singletons_leave_the_textbook_sandwich_and_are_counted():
    data = simulate_panel(12, 5)
    once = simulate_panel(40, 1, seed=1).eval("id = id + 100")
    results = make_unweighted_msm(pd.concat([data, once]), "y ~ a + EntityEffects").fit(
        cov_type="cluster"
    )
    within = data - data.groupby("id").transform("mean")
    expected = smf.ols("y ~ a", within).fit(cov_type="cluster", cov_kwds={"groups": data.id})
    assert_close(results.bse["a"], expected.bse["a"])
    assert "do not count 40 singletons" in " ".join(str(results.summary()).split())


@settings(max_examples=4)
@given(SEEDS, st.permutations(range(8)))
def test_relabelled_clusters_and_copies_within_them_change_nothing(seed, order):
    data = simulate_panel(24, 8, seed, size=3, shared=1)
    options = {"cov_type": "cluster", "cov_kwds": {"use_correction": False}, "cluster": "state"}
    doubled = pd.concat([data, data.eval("id = id + 100")])
    relabelled = data.assign(state=[f"s{order[state]}" for state in data.state])
    for scheme, other in ((options, relabelled), (options, doubled), (DRAWS, doubled)):
        fits = [
            make_unweighted_msm(d, TWO_WAY).fit(**scheme | {"cluster": "state"})
            for d in (data, other)
        ]
        assert_close(extract_numbers(fits[1]), extract_numbers(fits[0]), rtol=1e-6)


@ignore_warnings("errors-persist")
@settings(max_examples=10)
@given(SEEDS, st.sampled_from(sorted(SCHEMES)))
def test_every_refit_has_the_fits_kind_of_standard_error(seed, scheme):
    data, options = (
        simulate_panel(12, 18, seed).assign(z=lambda d: np.sin(9 * d.y)),
        SCHEMES[scheme],
    )
    results = make_unweighted_msm(data, TWO_WAY, history=1).fit(**options)
    assert_close(results.sensitivity(history=[1])["std_err"], results.bse["a"])
    placebo = make_unweighted_msm(data.assign(y=data.z), TWO_WAY, history=1).fit(**options)
    assert_close(results.placebo("z").pvalue, placebo.pvalues["a"])
    longer = make_unweighted_msm(data, TWO_WAY + " + lag(a)", history=2).fit(**options)
    assert_close(results.test_history().pvalue, longer.pvalues["lag(a)"])


def test_replicates_after_driscoll_kraay_keep_its_lags():
    model = make_unweighted_msm(
        simulate_panel(6, 300, root=0.6, switch_probability=0.1, size=3, shared=3),
        TWO_WAY,
        history=1,
    )
    results = model.fit(cov_type="driscoll-kraay", cov_kwds={"maxlags": 9}, seed=0)
    assert_close(results.sensitivity(history=[1], reps=99)["std_err"], results.bse["a"], rtol=0.2)


@pytest.mark.parametrize("cluster", ["state", ["t", "state"]])
def test_a_classifier_never_sees_the_cluster_that_it_predicts(cluster):
    dummy, calls = pytest.importorskip("sklearn.dummy"), []

    class Spy(dummy.DummyClassifier):
        def fit(self, features, response, sample_weight=None):
            self.states_ = set(features[:, 0])
            return super().fit(features, response, sample_weight)

        def predict_proba(self, features):
            calls.append(self.states_ & set(features[:, 0]))
            return super().predict_proba(features)

    data = simulate_panel(40, 8, size=4).assign(a=lambda d: 1 * (np.sin(9 * d.y) > 0))
    weights = tm.IPW.from_formula("a ~ state", data, **KEYS, method=Spy(), history=1)
    model = tm.MSM.from_formula("y ~ a", data, **KEYS, propensity=weights, history=1)
    model.fit(cluster=cluster, reps=2, seed=0).sensitivity(history=[1], reps=0)
    assert calls
    assert not any(calls)


@pytest.mark.parametrize("kind", ["auto", "penalty", "counterfactual", "absorbed"])
def test_validation_holds_out_whole_clusters(kind, monkeypatch):
    folds, assign = [], lowrank.assign_folds

    def spy(cells, *others):
        fold = assign(cells, *others)
        folds.append(pd.Series(fold[fold >= 0]).groupby(cells.entity[fold >= 0] // 3).nunique())
        return fold

    for module in (lowrank, likelihood_selection):
        monkeypatch.setattr(module, "assign_folds", spy)
    data, options = simulate_panel(30, 14, size=3, shared=1), {"cluster": "state", "reps": 0}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tm.exceptions.TsmsmWarning)
        if kind == "counterfactual":
            data = data.eval("a = (state < 3) * (t > 9) * 1")
            model = tm.Counterfactual.from_formula("y ~ 1", data, **KEYS, treatment="a")
            model.fit(method="factors", **options)
        else:
            formula = TWO_WAY + (" + FixedEffects(state, t)" if kind == "absorbed" else "")
            data["a"] = 1 * (np.sin(9 * data.y) > 0)
            model = tm.TensorMSM.from_formula(
                formula, data, **KEYS, propensity="a ~ lag(a)", history=1
            )
            model.fit(rank="auto" if kind == "auto" else 1, **options)
    assert {recorded_fold.max() == 1 for recorded_fold in folds} == {kind != "absorbed"}
