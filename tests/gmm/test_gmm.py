"""Dynamic-panel GMM against reference values, a closed form and simulated truths."""

import numpy as np
import pytest

import tsmsm_econ as tm
from tests.dgp.instruments import simulate_predetermined
from tests.support import KEYS, assert_close, ignore_warnings, read_reference, save_and_load
from tsmsm_econ.exceptions import InferenceWarning, TsmsmError

DATA = simulate_predetermined(0)
FORMULA = "y ~ a + lag(y) + TimeEffects"
COLUMN_A = "n ~ lag(n, [1, 2]) + w + lag(w) + lag(k, range(3)) + lag(ys, range(3))"
COLUMN_B = "n ~ lag(n, [1, 2]) + w + lag(w) + k + ys + lag(ys)"
SYSTEM = "n ~ lag(n) + w + lag(w) + k + lag(k)", "gmm(n, 2) + gmm(w, 2) + gmm(k, 2)"
DEMOCRACY = "y ~ dem + lag(y, range(1, 5))"
ALL_LAGS = "gmm(y, 2) + gmm(dem, 1)"
REFERENCE_FITS = {
    "ab_a1": (COLUMN_A, "gmm(n, 2)", 1),
    "ab_a2": (COLUMN_A, "gmm(n, 2)", 2),
    "ab_b": (COLUMN_B, "gmm(n, 2)", 2),
    "system_onestep": (*SYSTEM, 1),
    "system_twostep": (*SYSTEM, 2),
    "collapsed": (COLUMN_B, "gmm(n, 2)", 2),
    "limited_lags": (COLUMN_B, "gmm(n, 2, 4)", 2),
    "democracy_balanced_onestep": (DEMOCRACY, ALL_LAGS, 1),
    "democracy_unbalanced": (DEMOCRACY, ALL_LAGS, 1),
    "democracy_unbalanced_lags_1": ("y ~ dem + lag(y)", ALL_LAGS, 1),
    "democracy_unbalanced_lags_2": ("y ~ dem + lag(y, [1, 2])", ALL_LAGS, 1),
    "democracy_unbalanced_lags_8": ("y ~ dem + lag(y, range(1, 9))", ALL_LAGS, 1),
    "democracy_collapsed": (DEMOCRACY, "gmm(y, 2, 9) + gmm(dem, 1, 8)", 2),
    "democracy_gaps": (DEMOCRACY, "gmm(y, 2, 9) + gmm(dem, 1, 8)", 2),
}


def make_gmm(formula=FORMULA, data=DATA, **options):
    return tm.DynamicGMM.from_formula(formula, data, **KEYS, treatment="a", **options)


def read_reference_panel(name):
    if not name.startswith("democracy"):
        data = read_reference("dynamic/empl_uk.csv").set_index(["firm", "year"])
        return np.log(data[["emp", "wage", "capital", "output"]]).set_axis(
            ["n", "w", "k", "ys"], axis=1
        )
    if "_balanced" in name:
        return (
            read_reference("csv/democracy_balanced_l4.csv")
            .eval("y = 100 * lgdp")
            .set_index(["id", "year"])
        )
    data = read_reference("csv/dem.csv")
    if name.endswith("gaps"):
        data["y"] = data.y.where((data.wbcode2 + data.year) % 37 != 0)
    return data.set_index(["wbcode2", "year"])


@pytest.mark.parametrize("name", REFERENCE_FITS)
def test_reference_values_are_reproduced(name):
    expected = read_reference("dynamic/gmm.json")["fits"][name]["expected"]
    formula, instruments, steps = REFERENCE_FITS[name]
    fit = tm.DynamicGMM.from_formula(
        f"{formula} + TimeEffects",
        read_reference_panel(name),
        treatment="dem" if "dem" in formula else None,
        instruments=instruments,
        system=name.startswith("system"),
        collapse=name.endswith(("collapsed", "gaps")),
    ).fit(steps=steps, interval="wald")
    assert fit.nobs == expected["observation_count"]
    assert_close(fit.params, expected["coefficients"], rtol=1e-6)
    assert_close(fit.bse, expected["std_errors"], rtol=1e-6)
    for order in (1, 2):
        assert_close(fit.ar_test(order).statistic, expected[f"ar{order}"], rtol=1e-6)
    for key in ("hansen", "sargan"):
        if expected.get(key):
            test = getattr(fit, key)()
            assert_close(
                [test.statistic, test.df],
                [expected[key], expected["overidentification_df"]],
                rtol=1e-6,
            )
    if effects := expected.get("effects"):
        year_25 = fit.dynamic_effects(24, cumulative=True).summary_frame().iloc[-1, :2]
        assert_close(year_25, list(effects["year_25"].values()), rtol=1e-6)
        assert_close(
            fit.long_run().summary_frame().iloc[0, :2],
            list(effects["long_run"].values()),
            rtol=1e-6,
        )


def test_one_collapsed_lag_is_anderson_and_hsiaos_estimator():
    data = DATA.sample(frac=0.9, random_state=0)
    options = {"instruments": "gmm(y, 2, 2)", "collapse": True}
    fit = tm.DynamicGMM.from_formula("y ~ lag(y)", data, **KEYS, **options).fit(interval="wald")
    y = data.pivot(index="id", columns="t", values="y").to_numpy()
    change = np.diff(y)
    instrument = y[:, :-2] + 0 * change[:, 1:]
    denominator = np.nansum(instrument * change[:, :-1])
    slope = np.nansum(instrument * change[:, 1:]) / denominator
    scores = np.nansum(instrument * (change[:, 1:] - slope * change[:, :-1]), axis=1)
    assert_close([fit.params.item(), fit.bse.item()], [slope, np.linalg.norm(scores / denominator)])


@pytest.mark.parametrize("system", [False, True])
@pytest.mark.parametrize("steps", [1, 2])
def test_the_defaults_recover_the_truth(system, steps):
    fit = make_gmm(data=simulate_predetermined(1, 5000), system=system).fit(steps=steps)
    assert (abs(fit.params - [1, 0.5]) < 3 * fit.bse).all()
    assert fit.bse.max() < 0.05
    assert fit.ar_test(1).pvalue < 1e-6 < 0.01 < min(fit.ar_test(2).pvalue, fit.hansen().pvalue)


@ignore_warnings("instruments-weak")
@pytest.mark.parametrize(("entities", "periods"), [(200, 8), (100, 20), (60, 30)])
def test_the_default_instruments_are_fewer_than_the_entities(entities, periods):
    fit = make_gmm(data=simulate_predetermined(0, entities, periods)).fit()
    assert 30 < int(tm.compare([fit]).to_frame().loc["Instruments"].item()) < entities


def test_a_biased_fit_widens_its_intervals_and_keeps_them_when_saved(tmp_path):
    model = make_gmm(
        data=simulate_predetermined(0, 100, 20, 0.9), instruments="gmm(y, 2) + gmm(a, 1)"
    )
    with pytest.warns(InferenceWarning, match="many or weak"):
        fit = model.fit()
    assert (
        model.fit(interval="wald").conf_int().loc["lag(y)", 1]
        < 0.9
        < fit.conf_int().loc["lag(y)", 1]
    )
    loaded = save_and_load(fit, tmp_path)
    assert loaded.summary().as_text() == fit.summary().as_text()
    assert loaded.ar_test(3) == fit.ar_test(3)


@ignore_warnings("instruments-weak")
@pytest.mark.parametrize("collapse", [False, True])
def test_units_period_shocks_and_row_order_change_nothing(collapse):
    changed = DATA.assign(y=1e6 * (DATA.y + 10 * np.sin(DATA.t)))[::-1]
    expected, actual = (
        make_gmm(data=data, collapse=collapse).fit(steps=2) for data in (DATA, changed)
    )
    assert_close(actual.conf_int().T / [1e6, 1], expected.conf_int().T, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": DATA[DATA.t < 2]}, "too few periods"),
        (
            {"instruments": "gmm(y, 2, 2)", "collapse": True, "formula": "y ~ lag(y, [1, 2])"},
            "too few instruments",
        ),
        ({"instruments": "gmm(y, 1)"}, "Start at lag 2"),
        ({"instruments": "gmm(y)"}, r"Write gmm\(x, first\)"),
        ({"instruments": "gmm(y, 2) + I(id % 3)"}, "absorbed"),
        ({"formula": "y ~ a + lag(y) + I(id % 3)"}, "absorbed"),
        ({"data": DATA[DATA.id < 20], "instruments": "gmm(y, 2)"}, "arbitrary"),
        (
            {"data": simulate_predetermined(0, 10, 110), "instruments": "gmm(y, 2)"},
            "limit is 5,000",
        ),
    ],
)
def test_bad_input_names_the_cause(options, message):
    with pytest.raises(TsmsmError, match=message):
        make_gmm(**options).fit(steps=2)


def test_a_subset_of_periods_does_not_depend_on_the_outcomes_origin():
    options = {"system": True, "subset": "t >= 4"}
    fits = [
        make_gmm(data=DATA.assign(y=DATA.y + 5 * shift * DATA.t), **options) for shift in (0, 1)
    ]
    actual, expected = (model.fit(interval="wald").params for model in fits)
    assert_close(actual, expected, rtol=0.02)


@pytest.mark.parametrize(
    "formula", ["change ~ a + lag(y)", "diff(y) ~ a + previous", "y ~ a + rounded"]
)
def test_precomputed_functions_of_the_outcome_do_not_instrument_themselves(formula):
    data = simulate_predetermined(2, 3000)
    previous = data.groupby("id").y.shift()
    data = data.assign(previous=previous, change=data.y - previous, rounded=previous.round(2))
    fit = make_gmm(formula, data).fit()
    assert_close(fit.params, [1, 0.5 if "rounded" in formula else -0.5], atol=0.1)
    with pytest.raises(TsmsmError, match="linear in the lags"):
        fit.long_run()
    for instruments in ("gmm(previous, 0)", "gmm(y, 2) + lag(y)"):
        with pytest.raises(TsmsmError, match="Start at lag 2"):
            make_gmm(data=data, instruments=instruments)
