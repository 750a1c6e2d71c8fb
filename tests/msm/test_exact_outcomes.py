"""An outcome that is fitted exactly without the treatment is rejected, by every estimator."""

import numpy as np
import pytest
import statsmodels.api as sm

import tsmsm_econ as tm
from tests.support import (
    KEYS,
    TWO_WAY,
    assert_close,
    make_factor_free_panel,
    make_tensor_msm,
    make_unweighted_msm,
)
from tsmsm_econ.exceptions import PanelError

DATA = make_factor_free_panel(30, 10).assign(g=lambda d: d.id % 3)


@pytest.mark.parametrize(
    ("outcome", "terms"),
    [
        ("sin(t)", "TimeEffects"),
        ("sin(id) + cos(t)", "EntityEffects + TimeEffects"),
        ("sin(id) * t", "EntityTrends"),
        ("sin(g + t)", "FixedEffects(g, t)"),
        ("2 * x + sin(id)", "x + EntityEffects"),
        ("sin(g)", "C(g)"),
    ],
)
def test_whatever_absorbs_it(outcome, terms):
    data = DATA.eval(f"y = {outcome}")
    for build in (make_unweighted_msm, make_tensor_msm):
        with pytest.raises(PanelError, match="outcome y does not vary beyond"):
            build(data, f"y ~ a + {terms}")


def test_under_a_link_and_in_imputation():
    with pytest.raises(PanelError, match="does not vary beyond"):
        make_unweighted_msm(
            DATA.eval("y = (1 + id) * (2 + t)"), TWO_WAY, family=sm.families.Poisson()
        )
    data = DATA.eval("y = sin(id)").assign(a=lambda d: 1 * (d.id < 9) * (d.t > 6))
    with pytest.raises(PanelError, match="does not vary beyond"):
        tm.Counterfactual.from_formula("y ~ 1", data, **KEYS, treatment="a")


def test_an_exact_effect_and_a_distant_origin_are_still_fitted():
    exact = DATA.assign(y=np.sin(DATA.id) + 2 * DATA.a)
    assert_close(make_unweighted_msm(exact, TWO_WAY).fit(reps=0).params, [2])
    assert_close(make_tensor_msm(exact, history=2).fit(reps=0).atet().estimate, 2)
    near, far = (
        make_unweighted_msm(DATA.assign(y=DATA.y + by), TWO_WAY).fit(reps=0) for by in (0, 1e10)
    )
    assert_close(far.params, near.params, rtol=1e-4)
