import zlib

import numpy as np
import pytest

import tsmsm_econ as tm
from tests.dgp import simulators
from tests.support import (
    OUTCOME_PROPENSITY,
    TWO_WAY,
    assert_close,
    make_factor_free_panel,
    make_panel,
    make_tensor_msm,
    simulate_placebo_treatment,
)
from tsmsm_econ.msm.selection import compute_training_weights
from tsmsm_econ.tensor.cells import Cells
from tsmsm_econ.tensor.lowrank import assign_folds


def test_the_defaults_find_the_true_components_and_one_further_factor():
    results = make_tensor_msm(make_panel(100, 30)).fit(cov_type=None)
    table = results.selection
    assert (results.rank, results.n_factors) == (4, 3)
    assert table["n_factors"][table["aic"].idxmin()] == 2
    assert table["rank"][table["chosen"]].tolist() == [4]
    assert len(results.plot_factors().axes) == 3


def count_needed_factors(results):
    """Return the number of factors with the lowest AIC."""
    return results.selection.set_index("n_factors")["aic"].idxmin()


def test_the_pure_tensors_rank_is_cross_validated():
    results = make_tensor_msm(make_panel(100, 30, confounding=0.1), "y ~ 0", adjust=False).fit(
        cov_type=None
    )
    table = results.selection
    assert results.n_factors == 0
    assert table["rank"][table["chosen"]].tolist() == [results.rank]
    assert table["loss"][0] > 2 * table["loss"].min()
    assert len(results.plot_selection().axes[0].lines) == table["penalty"].nunique() + 1


def test_the_search_goes_on_while_the_highest_rank_wins():
    results = make_tensor_msm(make_panel(120, 45, factors=5, effect_sd=0), history=1).fit(
        cov_type=None
    )
    assert (count_needed_factors(results), results.rank) == (5, 6)


@pytest.mark.parametrize("correlation", [0, 0.6])
def test_no_hidden_structure_needs_no_factor(correlation):
    model = make_tensor_msm(make_factor_free_panel(100, 50, serial_correlation=correlation))
    results = model.fit(cov_type=None)
    assert (count_needed_factors(results), results.rank - results.n_factors) == (0, 0)
    with pytest.raises(ValueError, match="rank 0"):
        model.fit(n_factors=0, cov_type=None).plot_factors()


def test_what_is_given_is_kept():
    model = make_tensor_msm(make_factor_free_panel())
    assert model.fit(rank=2, cov_type=None).rank == 2
    assert make_tensor_msm(make_panel(100, 30)).fit(penalty=0.2, cov_type=None).penalty == 0.2
    assert model.fit(rank=1, penalty=0.2, cov_type=None).selection is None


def test_folds_hold_out_the_ends_of_a_fifth_of_the_entities():
    entity, time = (v.ravel() for v in np.indices((10, 20)))
    rng = np.random.default_rng(0)
    cells = Cells(entity, time, rng.integers(4, size=200), (10, 20, 4))
    fold = assign_folds(cells, rng.normal(size=200)).reshape(10, 20)
    assert (fold[:, :13] == -1).all()
    assert (fold[:, 13:] == fold[:, -1:]).all()
    assert np.bincount(fold[:, -1]).tolist() == [2] * 5


def test_no_held_out_outcome_leaks_into_the_folds_or_a_training_cell():
    data = simulate_placebo_treatment(40, 20, 0.9, "dips")

    def get_training_arrays(frame):
        design = make_tensor_msm(frame, propensity=OUTCOME_PROPENSITY)._design
        is_held_out = assign_folds(design.cells, design.columns[:, -1]) == 0
        return (
            design.rows[is_held_out],
            design.columns[~is_held_out],
            compute_training_weights(design, is_held_out),
        )

    rows, columns, weight = get_training_arrays(data)
    data.loc[rows, "y"] += np.random.default_rng(0).normal(size=len(rows))
    again = get_training_arrays(data)
    assert np.array_equal(again[0], rows)
    assert np.array_equal(again[1], columns)
    assert_close(again[2], weight)


@pytest.mark.parametrize("persistence", [0, 0.9, 1])
def test_lagged_outcomes_do_not_invent_factors(persistence):
    data = simulate_placebo_treatment(150, 20, persistence, "coin flip")
    results = make_tensor_msm(data, propensity=OUTCOME_PROPENSITY).fit(cov_type=None)
    assert count_needed_factors(results) == 0
    assert results.contrast("111", "000").estimate == pytest.approx(1.5, abs=0.35)


def test_a_real_outcome_shuffled_across_cells_has_no_factors_and_no_effect():
    data = tm.datasets.load_democracy().rename(
        columns={"country": "id", "year": "t", "democracy": "a"}
    )
    data["y"] = np.random.default_rng(0).permutation(data["log_gdp"])
    results = make_tensor_msm(data, propensity=OUTCOME_PROPENSITY).fit(reps=30, seed=0)
    assert count_needed_factors(results) == 0
    assert results.contrast("111", "000").pvalue > 0.05


@pytest.mark.filterwarnings("ignore::tsmsm_econ.exceptions.SupportWarning")
def test_a_term_that_a_fold_cannot_identify_does_not_stop_the_fit():
    data = make_factor_free_panel(30, 20).assign(strike=lambda d: (d.id == 3) * (d.t == 18) * 1.0)
    model = make_tensor_msm(data, TWO_WAY + " + strike")
    classical = model.fit(rank=0, cov_type="cluster")
    assert model.fit(rank=1, reps=0).rank == 1
    assert abs(model.fit(reps=0).params["a"] - classical.params["a"]) < classical.bse["a"]
    data = data.assign(a=(data.id == 0) * (data.t >= 15), y=data.y - data.x)
    model = make_tensor_msm(data, propensity=None, treatment="a", history=1)
    assert np.isfinite(model.fit(reps=0).selection["loss"]).all()


def test_the_count_structure_has_a_slice_for_each_count_and_no_limit():
    data = make_panel(30, 30, confounding=0.1)
    results = make_tensor_msm(data, "y ~ 0", adjust=False, structure="count").fit(
        rank=2, penalty=0.1, cov_type=None
    )
    assert list(results.factors.history.index) == [0, 1, 2, 3]
    assert results.contrast("110", "011").estimate == 0 != results.contrast("111", "011").estimate
    with pytest.raises(ValueError, match="structure='count'"):
        make_tensor_msm(data, history=13)
    assert (
        make_tensor_msm(data, history=13, structure="count")
        .fit(rank=1, penalty=0.3, cov_type=None)
        .rank
        == 1
    )


@pytest.mark.filterwarnings("ignore::tsmsm_econ.exceptions.WeightWarning")
def test_factors_behind_the_confounder_do_not_bias_the_contrast():
    errors = []
    for seed in range(6):
        simulation = tm.simulate.hidden_factors(persistence=0.8, confounder_loading=0.7, seed=seed)
        results = make_tensor_msm(simulation.data).fit(rank=3, penalty=0.35, cov_type=None)
        truth = simulation.contrast("110", "000", cells=results.resid.index)
        errors.append(results.contrast("110", "000").estimate - truth)
    assert abs(np.mean(errors)) < 0.1
    assert "confounders' own regressions" in str(results.summary())


@pytest.mark.parametrize("periods", [slice(28, 34), slice(27, None)], ids=["a crisis", "the end"])
def test_a_factor_that_acts_only_in_the_held_out_periods_is_detected(periods):
    rng, factor = np.random.default_rng(0), np.zeros((100, 40))
    factor[:, periods] = np.outer(rng.normal(size=100), rng.normal(2, 1, 40))[:, periods]
    a = 1 * (factor + rng.logistic(size=factor.shape) > 0)
    data = simulators.make_long_frame(a + 1.5 * factor + rng.normal(size=factor.shape), a)
    results = make_tensor_msm(data, propensity="a ~ lag(a)", history=1).fit(
        reps=0, treatment_rank=0
    )
    assert count_needed_factors(results) == 1
    assert results.atet().estimate == pytest.approx(1, abs=0.1)


@pytest.fixture(scope="module")
def feedback_results():
    rng = np.random.default_rng([18, zlib.crc32(b"feedback, 500 x 20, two factors")])  # The worst.
    return make_tensor_msm(
        simulators.simulate_dynamic(rng, 500, 20, 0.6, 2, 0.0), propensity=OUTCOME_PROPENSITY
    ).fit(reps=0)


def test_feedback_does_not_bias_a_contrast(feedback_results):
    assert feedback_results.contrast("111", "000").estimate == pytest.approx(2.76, abs=0.35)


def test_nickell_bias_does_not_drive_the_rank_up(feedback_results):
    assert count_needed_factors(feedback_results) == 2


def test_the_jackknife_controls_for_the_treatments_factors():
    model = make_tensor_msm(make_panel(60, 20))
    jackknife, analytic = (
        model.fit(rank=0, treatment_rank=1, bias_correction=correction, reps=20, seed=0).atet()
        for correction in ("jackknife", "analytic")
    )
    assert jackknife.estimate == pytest.approx(analytic.estimate, abs=2 * jackknife.std_err)
