"""The event study's censored controls, lead outcomes and intervals, and the studentised placebo."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import tsmsm_econ as tm
from tests.dgp import simulators
from tests.support import KEYS, assert_close, drop_random_rows, ignore_warnings

PROPENSITY = "a ~ lag(y) + TimeEffects"


def make_panel(entity_count=200, *, seed=0, effect=1, exit_rate=0, selection=0.5):
    """Low outcomes trigger the treatment, which adds `effect` while it is on."""
    rng = np.random.default_rng(seed)
    outcome = simulators.simulate_autoregression(rng, entity_count, 10, 0.6) + 3 * rng.normal(
        size=10
    )
    treatment = np.zeros(outcome.shape)
    for period in range(2, 10):
        previous = outcome[:, period - 1] - outcome[:, period - 1].mean()
        hazard = expit(-2 - selection * previous)
        probability = np.where(treatment[:, period - 1] == 1, 1 - exit_rate, hazard)
        treatment[:, period] = rng.random(entity_count) < probability
        outcome[:, period] += effect * treatment[:, period]
    return simulators.make_long_frame(outcome, treatment)


def run_study(data, outcome="y", **options):
    defaults = {"propensity": PROPENSITY, "horizons": [3], "reps": 0}
    return tm.event_study(outcome, data, **KEYS, **defaults | options)


@pytest.fixture(scope="module")
def large_panel():
    return make_panel(10_000)


@pytest.mark.parametrize(
    "options",
    [{}, {"adjust": False}, {"by": "cohort"}, {"subset": "t < 5"}, {"balanced": True}],
    ids=str,
)
def test_constant_effect_is_unbiased_when_adoption_follows_the_outcome(large_panel, options):
    assert_close(np.mean(run_study(large_panel, **options).average().estimate), 1, atol=0.1)


def test_other_controls_are_biased_on_the_same_panel(large_panel):
    for controls in ("any", "not-yet-treated", "never-treated"):
        assert run_study(large_panel, controls=controls).estimate.item() < 0.9


def test_gaps_and_missing_treatments_keep_the_controls(large_panel):
    is_missing = np.random.default_rng(0).random(len(large_panel)) < 0.05
    missing = large_panel.assign(a=large_panel.a.mask(is_missing), y=large_panel.y.mask(is_missing))
    absent = run_study(large_panel[~is_missing])
    assert_close(run_study(missing).estimate, absent.estimate)
    assert_close(absent.estimate, 1, atol=0.1)
    assert "dropped, not censored" in " ".join(repr(absent).split())


def test_effect_is_the_share_still_treated_when_treatment_stops():
    row = run_study(make_panel(10_000, exit_rate=0.2)).summary_frame().loc[3]
    share_treated = 1 - row["switched_back"] / row["events"]
    assert 0.5 < share_treated < 0.7
    assert_close(row["estimate"], share_treated, atol=0.1)


@ignore_warnings("weights-extreme")
def test_horizon_one_equals_the_augmented_weighting_estimator():
    data = make_panel()
    by_entity = data.groupby("id")
    data = data.assign(y1=by_entity.y.shift(), a1=by_entity.a.shift(), a_next=by_entity.a.shift(-1))
    at_risk = data.query("a1 == 0 and t >= 2").eval("change = y - y1")

    def fit_hazard(frame):
        return smf.logit("a ~ y1 + C(t)", frame).fit(disp=0).predict(frame)

    def predict_change(frame, weight):
        is_control = frame.a == 0
        model = smf.wls("change ~ y1 + C(t)", frame[is_control], weights=weight[is_control])
        return model.fit().predict(frame)

    later = at_risk.query("t >= 3")
    inverse_survival = 1 / (1 - fit_hazard(later))
    predicted = predict_change(later, inverse_survival)
    augmented = later.y1 + predicted + (1 - later.a) * inverse_survival * (later.change - predicted)
    next_outcome = augmented.rename(lambda row: row - 1).reindex(data.index)
    next_outcome = next_outcome.where(data.a == 0, by_entity.y.shift(-1))
    cells = at_risk.query("t < 9").assign(change=lambda d: next_outcome - d.y1)
    hazard = fit_hazard(at_risk)[cells.index]
    residuals = cells.change - predict_change(cells, hazard / (1 - hazard))
    row = run_study(data, horizons=[1]).summary_frame().loc[1]
    assert_close(row["estimate"], residuals[cells.a == 1].mean(), rtol=1e-6)
    assert row["censored"] == len(cells.query("a == 0 and a_next == 1"))


def test_censoring_changes_nothing_without_later_switches():
    data = make_panel().assign(a=lambda d: 1 * (d.id % 3 == 0) * (d.t >= 5))
    censored, uncensored = (
        run_study(data, reps=5, seed=0, controls=c) for c in ("censored", "any")
    )
    assert_close(censored.conf_int(), uncensored.conf_int())


@ignore_warnings("weights-extreme")
@settings(max_examples=5)
@given(st.integers(0, 99))
def test_direction_row_order_shocks_and_other_horizons_change_nothing(seed):
    data = drop_random_rows(make_panel(seed=seed, exit_rate=0.1), 0.03)
    mirrored = data.sample(frac=1, random_state=seed).eval("a = 1 - a").eval("y = 5 * y + t ** 2")
    actual = run_study(mirrored, switch="off", horizons=[-2, 3, 6]).estimate[3]
    assert_close(actual, 5 * run_study(data).estimate[3], rtol=1e-5)


@ignore_warnings("weights-extreme")
def test_lead_outcome_equals_the_outcome_at_a_later_horizon():
    data = make_panel()
    actual = run_study(data, "lead(y)", horizons=range(-1, 3), reps=5, seed=0)
    expected = run_study(data, horizons=range(4), reps=5, seed=0)
    assert_close(actual.conf_int(), expected.conf_int())


def test_extreme_censoring_weights_warn():
    with pytest.warns(tm.exceptions.WeightWarning, match="At horizon"):
        run_study(make_panel(400, selection=1.5), horizons=range(6))


def test_pretrend_test_rejects_a_jump_just_before_the_switch():
    data = make_panel(400, effect=0, selection=0)
    data["y"] += data.groupby("id").a.shift(-2).fillna(data.a)
    study = run_study(data, horizons=range(-4, 1), reps=19, seed=0)
    assert study.pretrend_test().pvalue < 0.01


def test_few_switches_left_out_by_group_are_only_counted():
    data = make_panel(selection=0)
    last_treatment = data.groupby("id").a.transform("last")
    is_isolated = data.id == data.id[last_treatment == 1].min()
    study = run_study(data.assign(g=1 * is_isolated), by="g", horizons=[0])
    assert "1 switch left out" in " ".join(repr(study).split())
    with pytest.warns(tm.exceptions.DataWarning, match="cells-left-out"):
        run_study(data.assign(g=last_treatment * (data.id % 2) * data.id), by="g", horizons=[0])


def test_interval_widens_when_three_of_many_clusters_dominate_the_estimate():
    rng = np.random.default_rng(0)
    state = np.repeat(np.arange(186), [1, 30] * 3 + [1] * 180)
    options = {"propensity": "a ~ 1", "horizons": [0], "reps": 5, "seed": 0}
    critical_values = []
    for _ in range(9):
        outcome = rng.normal(size=(186, 3))[state] + rng.normal(size=(len(state), 3))
        data = simulators.make_long_frame(outcome, 1 * (state[:, None] % 2) * (np.arange(3) == 2))
        effect = run_study(data.assign(state=state[data.id]), cluster="state", **options).average()
        critical_values.append(np.ptp(effect.conf_int()) / 2 / effect.std_err)
    # The 95th percentile of |t| is 2.3 in 200 such panels; t on the 93 switchers gives 1.99.
    assert 2.3 < np.median(critical_values) < 4.3


def run_placebos(outcome, method, first_treated=12):
    treatment = np.zeros(outcome.shape)
    treatment[0, first_treated:] = 1
    data = simulators.make_long_frame(outcome, treatment)
    model = tm.Counterfactual.from_formula("y ~ 1", data, **KEYS, treatment="a")
    return model.fit(method=method, reps=0).placebo_entities()


@pytest.mark.filterwarnings("ignore::tsmsm_econ.exceptions.TsmsmWarning")
@pytest.mark.parametrize("method", ["forecast", "parallel", "factors", "synthetic"])
def test_noisy_switcher_is_not_significant(method):
    outcome = np.random.default_rng(0).normal(size=(12, 16))
    outcome[0] = 30 * np.array([1, -1, -1, 1, 1, 1, -1, 1, -1, -1, 1, -1, 0, 1, -1, 1])
    placebos = run_placebos(outcome, method)
    assert placebos.unscaled_pvalue == 1 / 12
    assert placebos.pvalue > 2 / 12


def test_statistic_equals_the_difference_in_differences_over_its_earlier_error():
    outcome = np.random.default_rng(0).normal(size=(8, 16)).cumsum(axis=1)
    gap = outcome[0] - outcome[1:].mean(axis=0)
    expected = (gap[12:].mean() - gap[:12].mean()) / gap[:12].std()
    # The switcher's earlier cells are among the eight that estimate each period's effect.
    assert_close(run_placebos(outcome, "parallel").statistic, expected * 8 / 7)


@pytest.mark.filterwarnings("ignore::tsmsm_econ.exceptions.TsmsmWarning")
def test_placebos_are_unscaled_after_one_earlier_period():
    placebos = run_placebos(np.random.default_rng(0).normal(size=(8, 3)), "parallel", 1)
    assert_close(placebos.statistics, placebos.estimates)
    assert placebos.pvalue == placebos.unscaled_pvalue
