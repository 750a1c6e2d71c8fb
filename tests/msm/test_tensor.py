import numpy as np
import pytest
import tensorly

import tsmsm_econ as tm
from tests.support import LAGS, assert_close, make_msm, make_panel, make_tensor_msm, read_reference
from tsmsm_econ.exceptions import EstimationError


@pytest.mark.filterwarnings("ignore::tsmsm_econ.exceptions.WeightWarning")
@pytest.mark.filterwarnings("ignore::tsmsm_econ.exceptions.SupportWarning")
@pytest.mark.parametrize("name", ["narrow_simple", "narrow_complex", "wide_simple", "wide_complex"])
@pytest.mark.parametrize(("rank", "limit"), [(0, 0.003), (2, 0.01)])
def test_the_authors_panels(name, rank, limit):
    data = read_reference(f"mandal_parkes/{name}.csv")
    model = make_tensor_msm(data, "y ~ a", propensity="a ~ lag(a) + x1 + x2 + x3 + x4", history=5)
    results = model.fit(rank=rank, cov_type=None)
    truth = (
        data.set_index(["id", "t"]).loc[results.resid.index].query("a == 1")["true_effect"].mean()
    )
    assert (results.atet().estimate / truth - 1) ** 2 < limit


@pytest.mark.parametrize("response", [(0.5, 0.0), (0.5, 0.8)])
def test_hidden_factors_and_effects_through_the_confounder(response):
    errors = []
    for seed in range(6):
        simulation = tm.simulate.hidden_factors(confounder_response=response, seed=seed)
        results = make_tensor_msm(simulation.data).fit(rank=3, penalty=0.35, cov_type=None)
        cells = results.cell_effects.index
        truth = simulation.data.set_index(["id", "t"])["true_effect"][cells]
        nested = make_msm(simulation.data, LAGS + " + EntityEffects + TimeEffects").fit(
            cov_type=None
        )
        errors.append(
            [
                nested.atet().estimate - simulation.atet(),
                results.atet().estimate - simulation.atet(cells=cells),
                np.sqrt(np.mean((results.cell_effects - truth) ** 2)),
                results.contrast("111", "000").estimate
                - simulation.contrast("111", "000", cells=cells),
                results.atet("never").estimate - simulation.atet(cells=cells, never=3),
            ]
        )
    naive, atet, cell, contrast, never = np.mean(errors, axis=0)
    assert naive > 0.5
    assert abs(atet) < 0.06
    assert cell < 0.35
    assert abs(contrast) < 0.1
    assert abs(never) < 0.1


def test_the_pure_tensor_model_is_its_factors():
    data = make_panel()
    results = make_tensor_msm(data, "y ~ 0", adjust=False, history=2).fit(
        rank=2, penalty=0.1, cov_type=None
    )
    factors = results.factors
    full = tensorly.cp_to_tensor(factors.to_tensorly())
    assert list(factors.history.index) == ["00", "01", "10", "11"]
    assert list(factors.time.index) == list(range(2, 14))
    assert_close(results.predict("10"), full[..., 2].ravel())
    assert results.params.empty
    assert "ATET" in str(results.summary())


def test_a_fit_that_stops_early_raises():
    with pytest.raises(EstimationError, match="did not converge in 2 iterations"):
        make_tensor_msm(make_panel()).fit(
            rank=2, penalty=0.3, solver_options={"max_iter": 2}, cov_type=None
        )
