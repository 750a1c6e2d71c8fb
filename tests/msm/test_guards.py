"""Models that would give a wrong number in silence either get it right or say so."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit

import tsmsm_econ as tm
from tests.support import (
    LAGS,
    assert_close,
    make_factor_free_panel,
    make_msm,
    make_tensor_msm,
    make_unweighted_msm,
)
from tsmsm_econ.exceptions import (
    EstimationError,
    FormulaError,
    SpecificationWarning,
    SupportWarning,
)


def test_adjustment_sees_the_formulas_regional_shocks():
    rng, data = (
        np.random.default_rng(0),
        make_factor_free_panel(900, 12).assign(g=lambda d: d.id % 3),
    )
    x = data.g * data.t / 4 + rng.normal(size=len(data))
    a = rng.binomial(1, expit(data.g * data.t / 4 - 1.5))
    data = data.assign(x=x, a=a, y=a + x + rng.normal(size=len(x)))
    shocks = data.assign(x=data.x - data.groupby(["g", "t"]).x.transform("mean"))
    fits = [
        make_unweighted_msm(d, "y ~ a + C(g):C(t)", adjust="x", history=2).fit(cov_type=None)
        for d in (data, shocks)
    ]
    assert_close(fits[0].dynamic_effects().estimate, fits[1].dynamic_effects().estimate)


def test_adjustment_controls_for_the_lags_of_a_common_series():
    rng, data = np.random.default_rng(0), make_factor_free_panel(100, 40)
    oil = rng.normal(size=41)
    a = rng.binomial(1, expit(oil[data.t + 1]))
    data = data.assign(
        oil=oil[data.t + 1], a=a, y=a + oil[data.t + 1] + 2 * oil[data.t] + data.x / 100
    )
    actual = make_unweighted_msm(data, "y ~ a", adjust="oil", history=2).fit(cov_type=None)
    assert_close(actual.dynamic_effects().estimate, [1, 0], atol=0.02)


def test_a_lag_of_the_outcome_made_beforehand_is_propagated():
    data = make_factor_free_panel().assign(
        earlier=lambda d: d.groupby("id").y.shift().astype("float32")
    )
    precomputed, in_formula = (
        make_msm(data, f"{LAGS} + {term}").fit(cov_type=None) for term in ("earlier", "lag(y)")
    )
    assert_close(precomputed.long_run().estimate, in_formula.long_run().estimate, rtol=1e-6)


def test_a_placebo_is_not_fooled_by_a_cumulative_term():
    data = make_factor_free_panel(200, 14, confounding=0, confounder_response=(0, 0))
    data["y"] = data.groupby("id").a.cumsum() + data.x
    assert make_unweighted_msm(data, "y ~ cum(a)").fit(cov_type="cluster").placebo().pvalue > 0.05


def test_degenerate_samples():
    final = make_factor_free_panel().assign(y=lambda d: d.y.where(d.t == 13))
    assert make_tensor_msm(final, "y ~ a", history=1).fit(cov_type=None).rank == 0
    exact = make_factor_free_panel(2, 2).assign(a=[0, 0, 0, 1])
    with pytest.raises(EstimationError, match="fits exactly"):
        make_unweighted_msm(exact, "y ~ a + EntityEffects + TimeEffects").fit(cov_type="cluster")


def test_terms_from_before_the_window_are_rejected_when_an_effect_uses_them():
    results = make_msm(make_factor_free_panel(), "y ~ a + lag(a)", history=1).fit(reps=0)
    assert "only controls" in str(results.summary())
    assert results.atet().estimate == pytest.approx(results.params["a"])
    for effect in (results.long_run, lambda: results.contrast("11", "00")):
        with pytest.raises(FormulaError, match="before the window.*history=2"):
            effect()
    assert results.dynamic_effects(1).estimate.isna().tolist() == [False, True]


def test_a_formula_without_the_current_treatment_leads_with_its_lag():
    results = make_unweighted_msm(make_factor_free_panel(), "y ~ lag(a, 2)").fit(cov_type="cluster")
    frame = tm.compare([results], digits=4).to_frame()
    assert frame.index[0] == "Effect 2 periods later"
    assert frame.iloc[0, 0].startswith(f"{results.params['lag(a, 2)']:.4f}")
    with pytest.raises(FormulaError, match=r"dynamic_effects\(2\)"):
        results.atet()


@pytest.mark.filterwarnings("ignore::tsmsm_econ.exceptions.SpecificationWarning")
def test_a_lead_covariate_gives_coefficients_only():
    results = make_unweighted_msm(make_factor_free_panel(), "y ~ a + lead(x)").fit(
        cov_type="cluster"
    )
    assert "ATET" not in str(results.summary())
    for request in (results.atet, results.leave_one_out, lambda: results.scenario(1)):
        with pytest.raises(FormulaError, match=r"lead\(x\).*coefficients only"):
            request()


@pytest.mark.parametrize("errors", [{"cov_type": "cluster"}, {"reps": 9, "seed": 0}])
def test_doses_on_both_sides_of_the_reference_give_an_effect_per_unit(errors):
    data = make_factor_free_panel(treatment_type="continuous")
    results = make_unweighted_msm(data, "y ~ a", treatment_type="continuous").fit(**errors)
    effect = results.atet()
    assert effect.name == "ATET per unit"
    assert_close(
        [effect.estimate, effect.std_err], [results.params["a"], results.bse["a"]], rtol=1e-6
    )
    assert_close(results.atet(per_unit=False).estimate, results.params["a"] * data.a.mean())
    assert_close(
        results.atet(where="a > 0").estimate, results.params["a"] * data.a[data.a > 0].mean()
    )


def test_a_difference_that_a_link_blows_up_is_withheld():
    rng, data = np.random.default_rng(0), make_factor_free_panel(treatment_type="continuous")
    data["y"] = rng.poisson(np.exp(data.a / 2))
    options = {"treatment_type": "continuous", "family": sm.families.Poisson()}
    results = make_unweighted_msm(data, "y ~ a", **options).fit(cov_type="cluster")
    with pytest.warns(SupportWarning, match="support-histories"):
        effect = results.dose_response([1, 40])
    assert effect.estimate.isna().tolist() == [False, True]
    assert "ratios of means" in " ".join(str(effect).split())


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("np.where(x > np.median(x), x, 1)", "nanmedian"),
        ("log(x)", "mean 'np.log'"),
        ("EntityEffect", "mean 'EntityEffects'"),
    ],
)
def test_slips_in_a_formula_name_their_remedy(term, message):
    with pytest.raises(FormulaError, match=message):
        make_unweighted_msm(
            make_factor_free_panel().assign(x=lambda d: d.x.where(d.index > 0)), f"y ~ a + {term}"
        )


@pytest.mark.parametrize("term", ["lag(a)", "lag(a, 3)", "cum(lag(a), 2)"])
def test_a_lag_centred_on_other_cells_is_rejected(term):
    with pytest.raises(FormulaError, match="other cells' treatment"):
        make_unweighted_msm(make_factor_free_panel(), f"y ~ a + I({term} - {term}.mean())")
    centred, raw = (
        make_unweighted_msm(make_factor_free_panel(), f"y ~ a + {t}").fit(reps=0)
        for t in (f"center({term})", term)
    )
    assert_close(centred.dynamic_effects(3).estimate, raw.dynamic_effects(3).estimate)


@pytest.mark.parametrize("subset", ["t == 7", "id == 3"])
def test_one_period_or_one_entity_still_propagates_effects_and_holds_covariates(subset):
    results = make_unweighted_msm(
        make_factor_free_panel(60, 60), "y ~ a + lag(y)", subset=subset
    ).fit(reps=0)
    assert_close(results.long_run().estimate, results.params["a"] / (1 - results.params["lag(y)"]))
    assert "carry effects on: 'lag(y)'" in str(results.summary())
    with pytest.warns(SpecificationWarning, match="predicts 'x'"):
        make_unweighted_msm(
            make_factor_free_panel(60, 60), "y ~ a + lag(a) + x", subset=subset
        ).fit(reps=0).contrast("11", "00")


def test_a_single_entitys_confounder_is_not_taken_for_a_common_series():
    results = make_unweighted_msm(
        make_factor_free_panel(1, 4000), "y ~ a", adjust="x", history=2
    ).fit(reps=0)
    assert results.dynamic_effects().estimate[1] == pytest.approx(1, abs=0.12)  # Blocked: 0.5.
