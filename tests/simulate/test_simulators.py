import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit, logit

import tsmsm_econ as tm
from tests.support import add_lags, assert_close, make_unweighted_msm, read_reference

X = ["x1", "x2", "x3", "x4"]


@pytest.mark.parametrize("policy", ["simple", "complex"])
def test_the_authors_dgp_looks_like_their_panels(policy):
    theirs = read_reference(f"mandal_parkes/narrow_{policy}.csv")
    ours = tm.simulate.mandal_parkes("narrow", policy, constants="authors", seed=0).data
    for statistic in ("mean", "std"):
        actual, expected = (
            d.query("t > 2")[["y", "a", "x3", "x4"]].agg(statistic) for d in (ours, theirs)
        )
        np.testing.assert_allclose(actual, expected, rtol=0.06)
    by_period = [d.groupby("t")["true_effect"].mean() for d in (ours, theirs)]
    assert np.abs(by_period[0] - by_period[1]).max() < 1.5


@pytest.mark.parametrize("policy", ["simple", "complex"])
def test_the_papers_dgp_follows_its_equations(policy):
    simulation = tm.simulate.mandal_parkes("wide", policy, seed=0)
    data = simulation.data.assign(r=simulation.data[X] @ [1, -0.5, 0.25, 0.1])
    d = add_lags(data, 3, ("a", "r")).dropna().reset_index()
    odds = d.r0 - d.a1 if policy == "simple" else d.r0 + d.r1 + d.r2 + d.a1 + d.a2 + d.a3
    assert_close(d["true_propensity"], expit(odds + (-0.5) ** (d.t + 1)))
    remainder = d.y - 250 + 10 * (d.a0 + d.a1 + d.a2) - d.r0 - d.r1 - d.r2
    assert 1 < remainder.mean() < 4
    assert 1 < remainder.std() < 1.8
    assert_close(simulation.contrast("1", "0"), data["true_effect"].mean())


def test_a_papers_contrast_includes_the_path_through_the_confounders():
    simulation = tm.simulate.mandal_parkes("narrow", constants="authors", entities=4000, seed=0)
    through = 2 / 3 * 2 * 13.7 * np.sqrt(2 / np.pi)
    assert simulation.contrast("010", "000") == pytest.approx(through - 10, abs=0.6)


def test_the_factor_dgps_truth_is_what_a_randomised_trial_finds():
    simulation = tm.simulate.hidden_factors(
        4000, 30, factors=0, confounding=0, stickiness=0, confounder_response=(0.5, 0.8), seed=0
    )
    trial = smf.ols(
        "y ~ a0 + a1 + a2 + a3 + C(t)", add_lags(simulation.data, 3).dropna().reset_index()
    ).fit()
    for lag, history in enumerate(["0001", "0010", "0100", "1000"]):
        assert simulation.contrast(history, "0000") == pytest.approx(
            trial.params[f"a{lag}"], abs=0.04
        )


def test_the_factor_dgps_propensity_is_calibrated():
    data = tm.simulate.hidden_factors(600, 50, outcome_feedback=0.2, seed=0).data
    fit = smf.logit("a ~ odds", data.assign(odds=logit(data["true_propensity"]))).fit(disp=0)
    assert np.abs(fit.params - [0, 1]).max() < 0.04


def test_a_dynamic_outcomes_truth_is_what_rerunning_its_equations_gives():
    options = {"outcome_persistence": 0.7, "confounder_response": (0.5, 0.8), "seed": 0}
    simulation = tm.simulate.hidden_factors(5, 12, **options)
    a, effect = (
        simulation.data.pivot(index="id", columns="t", values=c).to_numpy()
        for c in ("a", "true_effect")
    )

    def compute_last_outcome(a):  # Shocks are the same under any history, so they cancel.
        x = y = np.zeros(5)
        for t in range(2, 12):
            x = 0.5 * x + 0.5 * a[:, t - 1] + 0.8 * a[:, t - 2]
            y = 0.7 * y + x + effect[:, t] * a[:, t] + 0.5 * a[:, t - 1] + 0.25 * a[:, t - 2]
        return y.mean()

    first, second = (
        np.hstack([a[:, :7], np.tile(h, (5, 1))]) for h in ([1, 0, 1, 1, 0], [0, 1, 0, 0, 1])
    )
    cells = simulation.data.query("t == 11").set_index(["id", "t"]).index
    assert_close(
        simulation.contrast("10110", "01001", cells=cells),
        compute_last_outcome(first) - compute_last_outcome(second),
    )


def test_the_data_follow_the_persistence_and_the_two_strengths():
    options = {
        "effect_sd": 0,
        "outcome_persistence": 0.7,
        "confounding": 0,
        "stickiness": 0,
        "seed": 0,
    }
    exact = tm.simulate.hidden_factors(30, 12, noise=0, outcome_loading=0, **options).data
    fit = make_unweighted_msm(
        exact, "y ~ a + lag(a) + lag(a, 2) + x + lag(y) + EntityEffects + TimeEffects"
    ).fit(reps=0)
    assert_close(fit.params, [1, 0.5, 0.25, 1, 0.7])
    assert exact["true_propensity"].std() > 0.1
    assert_close(
        tm.simulate.hidden_factors(30, 12, treatment_loading=0, **options).data["true_propensity"],
        0.5,
    )
