"""Models and results can be copied and pickled, and keep nothing alive that they do not use."""

import copy
import gc
import pickle
import weakref

import numpy as np
import pytest

import tsmsm_econ as tm
from tests.support import KEYS, PROPENSITY, assert_close, make_factor_free_panel, make_msm


def test_a_loop_of_fits_keeps_only_the_last_alive():
    data, alive, results = make_factor_free_panel(), [], None
    for _ in range(5):
        weights = tm.IPW.from_formula(PROPENSITY, data, **KEYS)
        results = tm.MSM.from_formula("y ~ a", data, **KEYS, propensity=weights, history=1).fit(
            reps=0
        )
        alive.append(weakref.ref(results))
    gc.collect()
    assert [reference() is not None for reference in alive][:3] == [
        False
    ] * 3  # Python itself may hold the last two.


@pytest.mark.parametrize("again", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
@pytest.mark.parametrize("kind", [tm.MSM, tm.TensorMSM])
def test_models_and_weights_pickle_with_the_names_that_their_formulas_use(again, kind):
    data, shift, unused = make_factor_free_panel().assign(g=lambda d: d.id % 3), 9, (x for x in ())  # noqa: F841
    weights = tm.IPW.from_formula("a ~ lag(a) + bs(x, 4) + np.log(x + shift)", data, **KEYS)
    assert_close(again(weights).fit().weights, weights.fit().weights)
    model = kind.from_formula(
        "y ~ I(a * shift) + center(lag(a)) + C(g, Treatment(1))",
        data,
        **KEYS,
        propensity=weights,
        history=2,
    )
    first, second = (
        candidate.fit(reps=5, seed=0).contrast("11", "00") for candidate in (model, again(model))
    )
    assert_close([first.estimate, first.std_err], [second.estimate, second.std_err])


@pytest.mark.parametrize("again", [copy.copy, copy.deepcopy])
def test_copied_results_can_refit(again):
    results = make_msm(make_factor_free_panel()).fit(cov_type="cluster")
    assert again(results).placebo() == results.placebo()


def test_a_placebo_term_sees_its_callers_names():
    results = make_msm(make_factor_free_panel()).fit(cov_type="cluster")
    noise = np.random.default_rng(0).normal(size=840)
    assert_close(
        results.placebo("I(noise)").estimate,
        make_msm(make_factor_free_panel().assign(y=noise)).fit(reps=0).params["a"],
    )


def test_a_column_of_objects_is_saved_as_text(tmp_path):
    data = make_factor_free_panel().assign(tags=lambda d: [[entity % 2] for entity in d.id])
    results = make_msm(data).fit(reps=0)
    results.save(tmp_path / "fit")
    actual = tm.load(tmp_path / "fit").atet(where="tags == '[1]'")
    assert_close(actual.estimate, results.atet(where="id % 2 == 1").estimate)


def test_saving_keeps_the_weight_models_columns(tmp_path):
    data = make_factor_free_panel()
    weights = tm.IPW.from_formula(PROPENSITY, data, **KEYS)
    results = make_msm(data.assign(y=data.y.where(data.t > 9)), propensity=weights).fit(reps=0)
    results.save(tmp_path / "fit")
    assert_close(
        tm.load(tmp_path / "fit").ipw.balance(covariates="y"), results.ipw.balance(covariates="y")
    )
