"""Models of doses and levels, against the binary case, statsmodels and simulated truths."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from scipy import stats

import tsmsm_econ as tm
from tests.support import (
    KEYS,
    TWO_WAY,
    add_lags,
    assert_close,
    drop_random_rows,
    ignore_warnings,
    make_factor_free_panel,
    make_msm,
    make_panel,
    make_tensor_msm,
    make_unweighted_msm,
    read_reference,
)
from tsmsm_econ.cli import main
from tsmsm_econ.exceptions import FormulaError, PanelError, SupportWarning

pytestmark = ignore_warnings("mediator-held", "replicates-failed", "support-histories")
DOSE = {"treatment_type": "continuous"}
KINDS = ["continuous", "categorical", "ordered"]


def stack_estimates(*effects):
    return np.concatenate([np.ravel([e.estimate, e.std_err]) for e in effects])


@pytest.mark.parametrize("kind", ["categorical", "ordered"])
@pytest.mark.parametrize("rank", [0, 2])
def test_two_levels_are_the_binary_case(kind, rank):
    data = drop_random_rows(make_panel(40, 20), 0.02)
    named = data.assign(a=pd.Categorical.from_codes(data["a"], ["off", "on"], ordered=True))
    options = {"propensity": "a ~ lag(a) + x + lag(y)", "history": 2}
    fit = {"rank": rank, "penalty": 0.3, "treatment_rank": 1, "reps": 5, "seed": 0}
    binary = make_tensor_msm(data, **options).fit(**fit)
    levels = make_tensor_msm(named, **options, treatment_type=kind).fit(**fit)
    assert_close(levels.params, binary.params)
    assert_close(
        stack_estimates(levels.atet(), levels.ate(), levels.contrast(["on", "on"], ["off", "off"])),
        stack_estimates(binary.atet(), binary.ate(), binary.contrast("11", "00")),
    )


CURVES = [
    "a + I(a ** 2) + lag(a):x",
    "bs(a, 4) + cr(lag(a), df=3, constraints='center')",
    "a * lag(a) + np.exp(a / 3):C(id % 3)",
    "center(a):x + I(cum(a, 2) ** 2) + diff(a)",
    "cum(a) + saturate_dose(a) + I(a * (x - x.mean())) + a:first(x)",
    "np.maximum(a, 0) + lag(a, range(0, 2), fill=0)",
]


def saturate_dose(dose):
    return np.tanh(dose / 2)


@pytest.mark.parametrize("terms", CURVES)
def test_effects_are_the_formulas_predictions_also_after_saving(terms, tmp_path):
    data = make_factor_free_panel(30, 8, **DOSE)
    last = data["t"] == 7
    fit = tm.MSM.from_formula(
        f"y ~ {terms}", data, **KEYS, treatment="a", **DOSE, subset="t >= 1"
    ).fit(cov_type="cluster")
    fit.save(tmp_path / "fit")
    # The formula itself, on a panel that has the doses in question and the fit's knots.
    context = fit.model._design.specification.formula.context
    design = fit.model._design.specification.formula.build_design(np.flatnonzero(data["t"] >= 1))

    def predict_outcome(doses):
        context._columns["a"] = doses
        moved = {c: f.evaluate(f.node)[design.rows] for c, f in design.formula.factors.items()}
        columns = design._rebuild_terms(set(design.terms), moved)
        return (columns @ fit.params)[last[design.rows]]

    inside = data["a"].between(data["a"].min() + 0.01, data["a"].max() - 0.01)
    under = predict_outcome(data["a"].mask(last, 1.5).mask(data["t"] == 6, -0.5))
    slope = (
        predict_outcome(data["a"] + 1e-6 * (last & inside)) - predict_outcome(data["a"])
    ) / 1e-6
    for result in (fit, tm.load(tmp_path / "fit")):
        assert_close(result.predict([-0.5, 1.5]).xs(7, level="t"), under, atol=1e-6)
        assert_close(
            result.cell_effects.xs(7, level="t") * inside[last].to_numpy(), slope, atol=1e-4
        )


def test_a_quadratic_has_its_closed_forms():
    data = make_factor_free_panel(**DOSE, curvature=0.3)
    fit = make_unweighted_msm(
        data, "y ~ a + I(a ** 2) + lag(a) + lag(y)", **DOSE, reference=0.5
    ).fit(cov_type="cluster")
    wide = add_lags(data, 1).dropna()
    peer = smf.ols("y ~ a + I(a ** 2) + a1 + y1", wide).fit(
        cov_type="cluster", cov_kwds={"groups": wide.index.codes[0]}
    )
    _, linear, square, lagged, outcome_lag = peer.params
    slope = peer.t_test([0, 1, 2 * wide["a"].mean(), 0, 0])
    assert_close(stack_estimates(fit.ate()), [slope.effect[0], slope.sd[0, 0]], rtol=1e-6)
    assert_close(
        fit.atet(per_unit=False).estimate,
        (linear * (wide["a"] - 0.5) + square * (wide["a"] ** 2 - 0.25)).mean(),
    )
    assert_close(fit.dose_response([0.5, 2]).estimate, [0, 1.5 * linear + 3.75 * square])
    assert_close(
        fit.long_run(dose=2).estimate, (1.5 * (linear + lagged) + 3.75 * square) / (1 - outcome_lag)
    )
    assert_close(fit.long_run().estimate, (slope.effect[0] + lagged) / (1 - outcome_lag))
    now = 1.5 * linear + 3.75 * square
    assert_close(fit.dynamic_effects(1, dose=2).estimate, [now, outcome_lag * now + 1.5 * lagged])


def test_against_never_follows_each_cells_observed_doses():
    data = make_factor_free_panel(**DOSE)
    fit = make_unweighted_msm(data, "y ~ a + lag(y)", **DOSE, history=3).fit(cov_type=None)
    _, slope, outcome_lag = fit.params
    doses = add_lags(data, 13, ["a"]).dropna(subset="a2").filter(regex=r"a\d").fillna(0)
    expected = slope * (doses @ outcome_lag ** np.arange(14)).mean()
    assert_close(fit.atet("never", per_unit=False).estimate, expected)


@pytest.mark.parametrize("kind", KINDS)
def test_the_defaults_recover_the_truth_where_fixed_effects_fail(kind):
    simulation = tm.simulate.hidden_factors(120, 40, treatment_type=kind, seed=0)
    fit = make_tensor_msm(simulation.data, treatment_type=kind).fit(reps=0)
    cells, naive = (
        fit.resid.index,
        make_unweighted_msm(simulation.data, TWO_WAY, treatment_type=kind),
    )
    assert (fit.rank, fit.n_factors) == (4, 3)  # One factor more than the simulation has.
    # For a level, the standard error is about 0.05.
    assert abs(np.ravel(fit.ate().estimate)[0] - simulation.ate(cells=cells)) < 0.15
    assert abs(np.ravel(naive.fit(reps=0).ate().estimate)[0] - simulation.ate()) > 0.3
    truth = simulation.contrast([1, 1], [0, 0], cells=cells)
    assert abs(fit.contrast([1, 1], [0, 0]).estimate - truth) < 0.2  # Its s.d. is 0.08.
    effects = pd.DataFrame(fit.cell_effects).iloc[:, 0]
    assert effects.corr(simulation.data.set_index(["id", "t"])["true_effect"]) > 0.85


def test_a_doses_factors_give_back_its_slopes():
    fit = make_tensor_msm(make_panel(**DOSE).eval("a = 100 + 7 * a"), **DOSE).fit(
        rank=2, penalty=0.3, reps=0
    )
    factors = fit.factors
    slopes = (factors.entity * factors.history.loc["dose"]) @ factors.time.T + fit.params["a"]
    assert_close(slopes.stack(), fit.cell_effects, rtol=1e-6)


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.floats(1e-3, 1e6), st.floats(-50, 50), st.integers(0, 99))
def test_units_and_row_order_of_a_dose_do_not_matter(scale, origin, seed):
    data = make_panel(**DOSE)
    other = data.assign(a=scale * (data["a"] + origin)).sample(frac=1, random_state=seed)
    first, second = (
        make_tensor_msm(d, history=2, **DOSE).fit(rank=1, penalty=0.3, reps=3, seed=0)
        for d in (data, other)
    )
    assert_close(stack_estimates(first.ate()), scale * stack_estimates(second.ate()), rtol=1e-5)


@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.permutations("pqr"))
def test_the_names_of_categories_do_not_matter(names):
    data = make_panel(treatment_type="categorical")
    options = {"history": 2, "treatment_type": "categorical"}
    renamed = data.assign(a=np.array(names)[data["a"]])
    first = make_tensor_msm(data, **options).fit(rank=1, penalty=0.3, reps=0)
    second = make_tensor_msm(renamed, **options, reference=names[0]).fit(
        rank=1, penalty=0.3, reps=0
    )
    assert_close(second.ate().estimate[names[1:]], first.ate().estimate, rtol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("structure", ["saturated", "count"])
def test_everything_runs_and_survives_saving(kind, structure, tmp_path):
    data = drop_random_rows(make_panel(30, 16, treatment_type=kind), 0.02)
    formula = "y ~ a + a:x + lag(y) + EntityEffects + TimeEffects"
    weights = tm.IPW.from_formula("a ~ lag(a) + x", data, **KEYS, treatment_type=kind)
    model = make_tensor_msm(data, formula, propensity=weights, history=2, structure=structure)
    fit = model.fit(rank=1, penalty=0.3, reps=12, seed=0)
    fit.save(tmp_path / "fit")

    def compute_effects(results):
        return stack_estimates(
            results.atet(),
            results.atet("never", by="time"),
            results.ate(by="entity"),
            results.dose_response(sustained=True),
            results.dynamic_effects(3, dose=2),
            results.long_run(dose=1),
        )

    again = tm.load(tmp_path / "fit")
    assert_close(compute_effects(again), compute_effects(fit))
    assert str(again.summary()) == str(fit.summary())
    pd.testing.assert_frame_equal(again.ipw.balance(by="time"), fit.ipw.balance(by="time"))
    assert model.history_support()["cells"].sum() == fit.nobs
    if structure == "count":
        return
    factor_test = fit.test_factors()
    assert_close(again.test_factors().pvalue, factor_test.pvalue)
    for test in (factor_test, fit.test_history(), fit.placebo()):
        if test.estimate is None:  # Several levels give a joint test.
            expected_pvalue = stats.f.sf(test.statistic, *test.df)
        else:
            expected_pvalue = 2 * stats.t.sf(abs(test.estimate / test.std_err), test.df)
        # The tolerance allows for the small-sample inflation of the critical values.
        assert test.pvalue == pytest.approx(expected_pvalue, abs=0.05)
    leading = tm.compare([fit]).to_frame().iloc[0, 0]
    assert f"{fit.sensitivity(rank=[1], reps=0)['estimate'][0]:.3f}" in leading
    plots = [model.plot_treatment, again.ipw.plot_overlap, again.ipw.plot_balance, fit.plot_factors]
    for plot in [*plots, fit.dose_response().plot, lambda: fit.plot_counterfactual(3)]:
        assert plot().axes[0].has_data()
    pyplot.close("all")


def test_an_interaction_of_lags_is_followed_through_a_confounder():
    rng = np.random.default_rng(0)
    data = add_lags(make_factor_free_panel(300), 2).dropna().reset_index()
    data["z"] = data["a1"] * data["a2"] + rng.normal(0, 0.1, len(data))
    data["y"] = data["a"] + 2 * data["z"]
    fit = make_unweighted_msm(data, "y ~ a + lag(a) * lag(a, 2)", adjust="z", history=3).fit(
        cov_type=None
    )
    assert_close([fit.contrast(h, "000").estimate for h in ("010", "111")], [0, 3], atol=0.03)


def test_extrapolation_warns():
    data = make_factor_free_panel(**DOSE)
    fit = make_unweighted_msm(data, "y ~ bs(a, 4) + lag(a)", **DOSE, history=2).fit(
        cov_type="cluster"
    )
    assert "extrapolates" not in repr(fit.contrast([1, 1], [0, 0])) + repr(fit.dose_response([1]))
    with pytest.warns(SupportWarning, match="few or no cells have a near 9"):
        assert np.isfinite(fit.dose_response([9]).estimate).all()
    with pytest.warns(SupportWarning, match="from one period to the next"):
        fit.contrast([-2.2, 2.2], [0, 0])


def test_what_has_no_answer_is_rejected():
    doses, levels = make_factor_free_panel(**DOSE), make_factor_free_panel(treatment_type="ordered")
    high = make_unweighted_msm(doses.eval("a = a + 20"), "y ~ np.log(a)", **DOSE).fit(cov_type=None)
    step = make_unweighted_msm(doses, "y ~ I(a > 1)", **DOSE).fit(cov_type=None)
    assert_close(step.contrast([2], [0]).estimate, step.params.iloc[1])
    three = make_msm(levels, treatment_type="ordered").fit(cov_type=None)
    weights = tm.IPW.from_formula("a ~ x", doses, **KEYS, **DOSE)
    assert make_msm(doses, propensity=weights).fit(cov_type=None).ate().name == "Average slope"
    for error, message, call in (
        (PanelError, "reference=0", high.atet),
        (PanelError, "reference=0", high.dose_response),
        (FormulaError, "no finite value", lambda: high.contrast([-1], [20])),
        (FormulaError, "has a jump", step.ate),
        (ValueError, "finite number", lambda: high.contrast("11", "00")),
        (ValueError, "several levels", three.long_run),
        (ValueError, "3 is no level", lambda: three.contrast([3], [0])),
        (
            FormulaError,
            "other doses",
            lambda: make_unweighted_msm(doses, "y ~ I(a - a.mean())", **DOSE),
        ),
        (ValueError, "solver='pgd'", lambda: make_tensor_msm(doses, **DOSE).fit(solver="pgd")),
        (ValueError, "3\\^8", lambda: make_tensor_msm(levels, history=8, treatment_type="ordered")),
        (
            ValueError,
            "IPW has",
            lambda: make_msm(doses, propensity=weights, treatment_type="binary"),
        ),
    ):
        with pytest.raises(error, match=message):
            call()


def test_burgoons_first_column():
    data = read_reference("csv/burgoon.csv")
    formula = (
        "terrorinclead ~ totspendrevlog + govleft + democ + poplog + govcap + conflict + tradelog"
        " + terrorinc + europe + africa + asia + america + TimeEffects"
    )
    family = sm.families.NegativeBinomial(alpha=1.12)
    fit = tm.MSM.from_formula(
        formula, data, entity="cow", time="year", treatment="totspendrevlog", family=family, **DOSE
    ).fit(cov_type="cluster")
    assert (fit.nobs, round(fit.params["totspendrevlog"], 3)) == (1779, -0.560)
    assert np.isnan(fit.ate().estimate)  # The log link's mean slope is outside the outcome's range.


def test_imputation_per_unit_undoes_the_size_and_sign_of_changes():
    rng, data = np.random.default_rng(0), make_factor_free_panel(40, 12)
    start, size = rng.integers(3, size=40), rng.choice([-2, -0.5, 0, 0, 1, 3], 40)
    change = size[data["id"]] * (data["t"] > 5 + data["id"] % 4)
    data["a"] = start[data["id"]] + change
    data["y"] = np.sin(data["id"]) + data["t"] ** 0.5 + 2 * change + change**2
    model = tm.Counterfactual.from_formula("y ~ 1", data, **KEYS, treatment="a", **DOSE)
    fit = model.fit(method="parallel", reps=5, seed=0)
    expected = 2 + (change * change.abs()).sum() / change.abs().sum()
    assert_close(fit.atet(per_unit=True).estimate, expected)
    assert f"{expected:.4f}" in str(fit.summary())
    assert_close(fit.atet().estimate, expected)
    with pytest.raises(PanelError, match="mere rounding"):
        tm.Counterfactual.from_formula(
            "y ~ 1", data.eval("a = a + 1e-12 * t"), **KEYS, treatment="a", **DOSE
        )
    some = tm.Counterfactual.from_formula("y ~ 1", data, **KEYS, treatment="a", **DOSE, reference=1)
    assert some.fit(method="parallel", reps=0).nobs == 12 * (start == 1).sum()


def test_the_command_takes_a_dose(tmp_path, capsys):
    data = make_panel(**DOSE)
    data.to_csv(tmp_path / "panel.csv", index=False)
    flags = "--entity id --time t --history 2 --rank 0 --reps 0 --format json --reference 1"
    flags += " --treatment a --adjust x --treatment-type continuous"
    assert main([str(tmp_path / "panel.csv"), "--outcome", TWO_WAY, *flags.split()]) == 0
    fit = make_tensor_msm(data, propensity=None, treatment="a", adjust="x", history=2, **DOSE).fit(
        rank=0, reps=0
    )
    actual = json.loads(capsys.readouterr().out)["effects"]["Average slope"]["estimate"]
    assert_close(actual, fit.ate().estimate)


def test_refits_scale_signed_doses_as_the_atet_does():
    data = make_factor_free_panel(20, 8, **DOSE)
    fits = [
        make_unweighted_msm(rows, "y ~ a", **DOSE, reference=data.a.median()).fit(cov_type=None)
        for rows in (data, data[data.id != 0])
    ]
    assert_close(fits[0].leave_one_out().estimate[0], fits[1].atet().estimate)
    assert_close(fits[1].atet().estimate, fits[1].params["a"])
