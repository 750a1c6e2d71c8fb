import zlib

import numpy as np
import pytest

from tests.dgp import simulators
from tests.support import (
    OUTCOME_PROPENSITY,
    assert_close,
    drop_random_rows,
    make_factor_free_panel,
    make_tensor_msm,
    save_and_load,
    simulate_placebo_treatment,
)


def simulate_weak_factor(seed=0, entities=100, periods=50):
    return simulators.simulate_weak_factor(
        np.random.default_rng(seed), entities, periods, 0.2, False
    )


@pytest.mark.parametrize(
    "options", [{"propensity": "a ~ lag(a)"}, {"propensity": None, "treatment": "a"}]
)
@pytest.mark.parametrize("unbalanced", [False, True])
def test_a_factor_that_is_weak_in_the_outcome_no_longer_confounds(options, unbalanced):
    errors = []
    for seed in range(5):
        model = make_tensor_msm(
            drop_random_rows(simulate_weak_factor(seed))
            if unbalanced
            else simulate_weak_factor(seed),
            history=2,
            **options,
        )
        fits = [model.fit(rank=0, treatment_rank=r, reps=0) for r in (0, "auto")]
        assert fits[1].treatment_rank == 1
        errors.append([fit.contrast("11", "00").estimate - 1.5 for fit in fits])
    without, with_it = np.mean(errors, axis=0)
    assert without > 0.12
    assert abs(with_it) < 0.05


@pytest.mark.filterwarnings("ignore::tsmsm_econ.exceptions.TsmsmWarning")
def test_stickiness_and_shared_dates_do_not_pass_for_factors():
    grid = make_factor_free_panel(60, 30)
    schedules = np.random.default_rng(0).integers(2, size=(3, 30))
    for data in (
        grid.assign(a=np.where(grid.id < 40, schedules[grid.id % 3, grid.t], grid.a)),
        simulate_placebo_treatment(100, 40, 0.9, "dips"),
        grid.assign(a=(grid.t > 8 + 6 * (grid.id % 4)) * 1),
        grid.assign(a=(grid.id % 2) * grid.t.between(10, 20)),
    ):
        assert (
            make_tensor_msm(data, propensity=OUTCOME_PROPENSITY, history=1)
            .fit(rank=0, reps=0)
            .treatment_rank
            == 0
        )


def test_the_factors_are_estimated_again_and_are_the_same_for_any_labels_and_jobs():
    data = simulate_weak_factor(0, 50, 30)
    results = make_tensor_msm(data, propensity=OUTCOME_PROPENSITY).fit(rank=0, reps=4, seed=0)
    estimator = results._analysis.make_estimator()
    point_estimate = estimator.fit()
    other = estimator.fit(1.0 + estimator.design.row_entity % 3, point_estimate)
    assert np.abs(other.treatment_fit.controls - point_estimate.treatment_fit.controls).max() > 0.01
    relabelled = data.assign(id=-data.id, y=100 * data.y).sample(frac=1, random_state=0)
    assert_close(
        make_tensor_msm(relabelled, propensity=OUTCOME_PROPENSITY).fit(rank=0, reps=0).params / 100,
        results.params,
        rtol=1e-5,
    )
    assert_close(
        make_tensor_msm(data, propensity=OUTCOME_PROPENSITY)
        .fit(rank=0, reps=4, seed=0, n_jobs=2)
        .bse,
        results.bse,
    )


def test_the_rank_is_reported_plotted_saved_and_fixed_in_refits(tmp_path):
    results = make_tensor_msm(simulate_weak_factor(0, 50, 30), propensity="a ~ lag(a)").fit(
        rank=0, treatment_rank=2, reps=0
    )
    for result in (results, save_and_load(results, tmp_path)):
        assert result.treatment_rank == 2
        assert "Treatment rank 2" in " ".join(str(result.summary()).split())
        legend = result.plot_factors().legends[0].get_texts()
        assert [text.get_text() for text in legend] == [
            "treatment's factor 1",
            "treatment's factor 2",
        ]
    assert_close(results.sensitivity(rank=[0])["estimate"], results.atet().estimate)


def test_without_adjustment_there_are_none():
    model = make_tensor_msm(
        simulate_weak_factor(0, 50, 30),
        "y ~ a + lag(a)",
        propensity="a ~ lag(a)",
        history=2,
        adjust=False,
    )
    assert model.fit(rank=0, reps=0).treatment_rank == 0
    with pytest.raises(ValueError, match="treatment_rank cannot go with adjust=False"):
        model.fit(treatment_rank=1)


def test_a_factor_that_the_treatment_shares_is_not_fitted_as_a_varying_effect():
    rng = np.random.default_rng([3, zlib.crc32(b"weak factor of 1")])  # The audit's worst panel.
    results = make_tensor_msm(
        simulators.simulate_weak_factor(rng, 100, 50, 1, False), propensity=OUTCOME_PROPENSITY
    ).fit(reps=0)
    assert results.rank == results.n_factors == results.treatment_rank
    assert results.cell_effects.std() < 1e-9
    assert results.atet().estimate == pytest.approx(1, abs=0.1)
