"""The tensor's three parts: hidden factors, heterogeneous effects and three-way components."""

import json
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import tsmsm_econ as tm
from tests.dgp import simulators
from tests.support import (
    OUTCOME_PROPENSITY,
    TWO_WAY,
    assert_close,
    drop_random_rows,
    make_factor_free_panel,
    make_panel,
    make_tensor_msm,
    save_and_load,
)
from tsmsm_econ.cli import main
from tsmsm_econ.regression.absorb import FixedEffects

pytestmark = pytest.mark.filterwarnings("ignore::tsmsm_econ.exceptions.SupportWarning")


def simulate_slow_factors(seed=0, entities=80, periods=40, count=2, **treatment_options):
    """Simulate persistent factors that the outcome's lags predict, and that drive treatment."""
    rng = np.random.default_rng(seed)
    waves = np.cos(np.pi * np.outer(np.arange(1, count + 1), np.linspace(0, 1, periods)))
    paths = 0.8 * rng.normal(size=(entities, count)) @ waves
    return simulators.add_confounded_treatment(
        rng,
        paths + simulators.simulate_autoregression(rng, entities, periods, 0.3),
        paths,
        **treatment_options,
    )


def simulate_heterogeneous(seed=0, entities=120, periods=24, **treatment_options):
    rng = np.random.default_rng(seed)
    return simulators.add_confounded_treatment(
        rng, simulators.simulate_autoregression(rng, entities, periods, 0.5), **treatment_options
    )


def make_default_model(data, formula=TWO_WAY, **options):
    return make_tensor_msm(
        data, formula, **{"propensity": OUTCOME_PROPENSITY, "history": 2, **options}
    )


def select_fitted_rows(data, results):
    return data.set_index(["id", "t"]).loc[results.resid.index]


@pytest.mark.parametrize("by_entity", [True, False])
def test_slopes_on_factors_are_absorbed_as_dummies_would_be(by_entity):
    rng = np.random.default_rng(0)
    entity, time = (v.ravel() for v in np.indices((12, 9)))
    keep = (rng.random(108) < 0.8) & ((entity > 0) | (time < 2))  # One has too few cells.
    entity, time = entity[keep], time[keep]
    paths, weight = rng.normal(size=(9, 2))[time], rng.exponential(size=len(time))
    entity_dummies, columns = np.eye(12)[entity], rng.normal(size=(len(time), 2))
    dummies = np.hstack(
        [
            np.eye(9)[time],
            entity_dummies * by_entity,
            entity_dummies * paths[:, :1],
            entity_dummies * paths[:, 1:],
        ]
    )
    root = np.sqrt(weight)[:, None]
    expected = columns - dummies @ np.linalg.lstsq(dummies * root, columns * root, rcond=1e-10)[0]
    effects = FixedEffects(entity, time, by_entity=by_entity, by_time=True).with_factors(paths)
    assert_close(effects.demean(columns, weight), expected, atol=1e-8)


def test_the_fitted_values_are_the_terms_the_fixed_effects_and_the_factors():
    data = simulate_slow_factors(entities=20, periods=20)
    model = make_tensor_msm(
        data, TWO_WAY + " + lag(a)", propensity=None, treatment="a", adjust=False
    )
    results = model.fit(rank=0, n_factors=1, reps=0)
    frame = select_fitted_rows(data.assign(a1=data.groupby("id").a.shift()), results)
    factors = results.factors
    product = (factors.entity * factors.history.iloc[0]) @ factors.time.T
    remainder = (
        results.fittedvalues - frame[["a", "a1"]] @ results.params.to_numpy() - product.stack()
    )
    remainder = remainder.unstack().to_numpy()
    assert_close(
        remainder - remainder[:1] - remainder[:, :1] + remainder[0, 0], 0 * remainder, atol=1e-8
    )
    assert product.to_numpy().std() > 0.3


WEAK_FACTORS = pytest.mark.xfail(
    reason="Without the early periods the factors are too weak for the likelihood: the ATET's bias "
    "is 0.06, and the contrast's 0.14.",
    raises=AssertionError,
    strict=True,
)


@pytest.mark.parametrize(
    "gaps", [False, pytest.param(True, marks=WEAK_FACTORS)], ids=["balanced", "gaps and late entry"]
)
def test_the_default_removes_factors_that_lags_would_hide(gaps):
    errors = []
    for seed in range(3):
        data = simulate_slow_factors(seed)
        model = make_default_model(
            drop_random_rows(data.query("t >= id % 12"), 0.02) if gaps else data
        )
        fits = model.fit(reps=0), model.fit(rank=0, reps=0)
        assert fits[0].n_factors >= 2
        errors.append(
            [[r.atet().estimate - 1, r.contrast("11", "00").estimate - 1.5] for r in fits]
        )
    default, classical = np.mean(errors, axis=0)
    assert (np.abs(default) < [0.07, 0.12]).all()
    assert (classical > [0.12, 0.2]).all()


def test_factors_that_confound_undetected_bring_more_factors():
    confounded = [
        make_default_model(simulate_slow_factors(seed).query("t >= 6")).fit(reps=0)
        for seed in range(4)
    ]
    assert max(results.n_factors for results in confounded) == 5
    assert (
        make_default_model(simulate_slow_factors(coin=True).query("t >= 6")).fit(reps=0).n_factors
        <= 3
    )


def test_the_selection_shows_each_number_of_factors():
    model = make_default_model(simulate_slow_factors())
    results = model.fit(reps=29, seed=0)
    table = results.selection.set_index("n_factors")
    assert table.index.tolist() == list(range(len(table)))
    assert results.n_factors < len(table)
    assert_close(table["estimate"][results.n_factors], results.atet().estimate)
    for count in (0, 1):
        assert_close(
            table["estimate"][count], model.fit(n_factors=count, reps=0).atet().estimate, atol=5e-3
        )
    width = (table["upper"] - table["lower"])[results.n_factors]
    assert width == pytest.approx(4 * results.atet().std_err, rel=0.35)
    assert_close(results.plot_selection().axes[0].lines[0].get_ydata(), table["estimate"])
    assert results.test_factors().pvalue < 0.01


def test_a_short_panel_without_feedback_gets_the_factors_that_it_needs():
    simulation = tm.simulate.hidden_factors(
        500, 12, seed=15
    )  # No factor exceeds the noise threshold.
    results = make_tensor_msm(simulation.data).fit(reps=0)
    assert results.n_factors >= 2
    assert results.atet().estimate == pytest.approx(
        simulation.atet(cells=results.resid.index), abs=0.2
    )


def test_a_constant_effect_stays_constant():
    results = make_default_model(simulate_heterogeneous()).fit(reps=9, seed=0)
    assert results.cell_effects.nunique() == 1
    assert (results.heterogeneity()["pvalue"] > 0.05).all()
    assert_close(results.atet(where="t >= 0").estimate, results.atet().estimate)
    assert "no differences by id" in str(results.ate(by="entity"))


def test_effects_by_entity_are_detected_shrunk_and_covered():
    data = simulate_heterogeneous(effect_sd=1.0)
    results = make_default_model(data).fit(reps=39, seed=0)
    truth, actual = select_fitted_rows(data, results).effect, results.heterogeneity().loc["entity"]
    assert actual["lower"] < 1 < actual["upper"] < 1.4
    assert np.std(results.cell_effects - truth) < 0.5
    assert results.cell_effects.std() < 1
    entity_effects = truth.groupby("id").first()
    for effect, size in (
        (results.ate(by="entity"), 1),
        (results.contrast("11", "00", by="id"), 1.5),
    ):
        frame = effect.summary_frame()
        assert (size * entity_effects).between(frame["lower"], frame["upper"]).mean() > 0.87
        assert frame["std_err"].mean() < 1.5 * np.std(frame["estimate"] - size * entity_effects)
    points = results.plot_heterogeneity().axes[0].lines[0].get_ydata()
    assert_close(points, np.sort(results.cell_effects.groupby("id").mean()))


def test_effects_by_period_are_detected():
    data = simulate_heterogeneous(entities=200)
    data = data.assign(y=data.y + np.sin(data.t**2) * data.a)
    results = make_default_model(data, propensity="a ~ lag(a)").fit(reps=0, n_factors=0)
    by_period = results.ate(by="time").estimate
    assert results.heterogeneity()["pvalue"]["time"] < 0.001
    assert np.corrcoef(by_period, np.sin(by_period.index**2))[0, 1] > 0.9


@pytest.mark.parametrize("effect_sd", [0.15, 1.0], ids=["too small to detect", "clear"])
def test_averages_are_not_shrunk(effect_sd):
    rng, shape = np.random.default_rng(0), (1500 if effect_sd == 1 else 400, 8)
    gain = rng.normal(size=(shape[0], 1))
    a = 1.0 * (rng.random(shape) < expit(-1 + (effect_sd == 1) * gain))
    y = (1 + effect_sd * gain) * a + 1.5 * rng.normal(size=shape)
    data = simulators.make_long_frame(y, a).assign(gain=gain.repeat(8)).eval("size = exp(gain)")
    results = make_tensor_msm(data, propensity="a ~ 1", history=1).fit(reps=29, seed=0)
    is_heterogeneous = results.cell_effects.nunique() > 1
    assert is_heterogeneous == (effect_sd == 1)
    treated = (
        select_fitted_rows(data, results).query("a == 1").eval("effect = 1 + @effect_sd * gain")
    )
    for effect, truth in (
        (results.atet(), treated.effect.mean()),
        (results.atet(weights="size"), np.average(treated.effect, weights=treated["size"])),
        (results.atet(where="gain > 0.5"), treated.query("gain > 0.5").effect.mean()),
    ):
        assert abs(effect.estimate - truth) < 2.5 * effect.std_err < 0.45
    assert results.atet(where="gain > 0.5").estimate > results.atet(where="gain < -0.5").estimate
    switchers = (
        select_fitted_rows(data, results).groupby("id").filter(lambda rows: rows.a.nunique() > 1)
    )
    assert_close(
        results.atet().estimate, results.cell_effects[switchers.query("a == 1").index].mean()
    )


def test_a_group_specific_lagged_effect_and_arm_are_not_pooled_away():
    rng, shape = np.random.default_rng(0), (200, 16)
    a, group = rng.integers(3, size=shape), np.arange(200)[:, None] % 4 == 0
    y = (a == 1) + (a == 2) * (1 + group) + np.roll(a == 1, 1, axis=1) * group
    data = simulators.make_long_frame(y + 1.5 * rng.normal(size=shape), a).eval(
        "group = id % 4 == 0"
    )
    results = make_default_model(data, propensity="a ~ lag(a)", treatment_type="categorical").fit(
        reps=29, seed=0
    )
    for history, gap in (([0, 1], 0), ([0, 2], 1), ([1, 0], 1), ([2, 0], 0)):
        effect = results.contrast(history, [0, 0], by="group")
        assert abs(np.diff(effect.estimate)[0] - gap) < 3 * np.hypot(*effect.std_err) < 0.8


def test_noisier_treated_cells_are_not_mistaken_for_heterogeneous_effects():
    pvalues = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        a = 1.0 * (rng.random((100, 24)) < 0.1)
        data = simulators.make_long_frame(a + (1 + 1.5 * a) * rng.normal(size=a.shape), a)
        results = make_tensor_msm(data, propensity="a ~ 1", history=1).fit(rank=0, reps=0)
        pvalues += results.heterogeneity()["pvalue"].tolist()
    assert min(pvalues) > 0.005


def test_a_numeric_rank_is_all_of_the_tensor_unless_more_is_given():
    model = make_default_model(simulate_slow_factors(effect_sd=1.0, entities=50, periods=24))
    for options, sizes, varies in (
        ({"rank": 0}, (0, 0), False),
        ({"rank": 0, "n_factors": 2}, (2, 2), False),
        ({"rank": 0, "heterogeneity": "entity"}, (0, 0), True),
        ({"n_factors": 1, "heterogeneity": None}, (1, 1), None),
        ({"rank": 1, "n_factors": 2, "penalty": 0.3}, (3, 2), True),
    ):
        results = model.fit(**options, reps=0)
        assert results.n_factors == sizes[1]
        assert results.rank == results.factors.entity.shape[1]
        if varies is not None:
            assert (results.rank, results.cell_effects.std() > 1e-9) == (sizes[0], varies)


@pytest.mark.parametrize("option", [{"n_factors": 1}, {"heterogeneity": "time"}])
@pytest.mark.parametrize(
    ("other", "name"),
    [
        ({"rank": 0, "cov_type": "cluster"}, "cluster"),
        ({"rank": 0, "bias_correction": "jackknife"}, "jackknife"),
        ({"rank": 1, "solver": "pgd", "reps": 0}, "pgd"),
    ],
)
def test_what_cannot_go_with_the_parts_is_rejected_by_name(option, other, name):
    with pytest.raises(ValueError, match=f"(?=.*{next(iter(option))})(?=.*{name})"):
        make_tensor_msm(make_factor_free_panel()).fit(**option, **other)


def test_too_many_factors_are_rejected():
    with pytest.raises(ValueError, match="at most 4 factors"):
        make_tensor_msm(make_factor_free_panel()).fit(n_factors=5)


@pytest.mark.parametrize(
    "options",
    [
        {"treatment_type": "continuous"},
        {"treatment_type": "categorical", "structure": "count"},
        {"treatment_type": "ordered", "sampling_weights": "size"},
    ],
    ids=str,
)
def test_the_parts_serve_every_treatment_and_every_refit(options, tmp_path):
    kind = options["treatment_type"]
    data = make_panel(
        60, 24, treatment_type=kind, effect_sd=0, confounding=0.2, treatment_loading=0.3
    )
    gain = np.sin(data.id**2)
    data = drop_random_rows(
        data.assign(y=data.y + gain * data.a, size=1 + data.id % 3, half=data.id % 2)
    )
    results = make_tensor_msm(data, history=2, **options).fit(n_factors=2, reps=5, seed=0)
    by_entity = results.contrast([1], [0], by="entity").estimate
    assert np.corrcoef(by_entity, np.sin(by_entity.index**2))[0, 1] > 0.6
    again = save_and_load(results, tmp_path)
    assert_close(again.heterogeneity(), results.heterogeneity())
    assert_close(*(r.ate(by="half").std_err for r in (again, results)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tm.exceptions.TsmsmWarning)
        refits = results.sensitivity(n_factors=[0, 2], reps=0)
        assert refits[["rank", "n_factors"]].to_numpy().tolist() == [[0, 0], [2, 2]]
        assert_close(refits["estimate"][1], refits.attrs["estimate"], atol=1e-3)
        assert results.leave_one_out("half")["change"].abs().max() < 0.6
        assert np.isfinite([results.placebo().pvalue, results.test_history().pvalue]).all()
        assert results.confounding_bounds().robustness_value > 0


@settings(max_examples=3)
@given(st.floats(1e-3, 1e3), st.integers(0, 99))
def test_units_labels_and_row_order_change_nothing(unit, seed):
    data = simulate_slow_factors(entities=40, periods=24, effect_sd=1.0)
    other = data.assign(y=unit * (data.y + 9), id=(data.id * 7 + seed) % 40)
    first, second = (
        make_default_model(d).fit(n_factors=2, reps=0)
        for d in (data, other.sample(frac=1, random_state=seed))
    )
    assert_close(second.atet().estimate / unit, first.atet().estimate, rtol=1e-5)
    assert_close(np.sort(second.cell_effects) / unit, np.sort(first.cell_effects), atol=1e-4)


def test_the_command_takes_both_options(tmp_path, capsys):
    make_factor_free_panel().to_csv(tmp_path / "panel.csv", index=False)
    flags = "--entity id --time t --treatment a --history 2 --reps 0 --format json --n-factors 1"
    for given_as, expected in (("both", ["entity", "time"]), ("none", [])):
        arguments = [str(tmp_path / "panel.csv"), "--outcome", TWO_WAY, *flags.split()]
        assert main([*arguments, "--heterogeneity", given_as]) == 0
        printed = json.loads(capsys.readouterr().out)
        assert (printed["n_factors"], printed["uneven"]) == (1, expected)


@pytest.mark.parametrize("shape", [(500, 4), (2, 60)])
@pytest.mark.filterwarnings("ignore::tsmsm_econ.exceptions.TsmsmWarning")
def test_units_without_residual_degrees_of_freedom_show_no_heterogeneous_effects(shape):
    data = make_panel(*shape, factors=0, effect_sd=0)
    results = make_tensor_msm(data, "y ~ a", history=2).fit(reps=0)
    assert abs(results.atet().estimate - 1) < 0.6
    assert results.heterogeneity()["pvalue"].isna().any()
