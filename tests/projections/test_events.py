import numpy as np
import pytest
import statsmodels.formula.api as smf

import tsmsm_econ as tm
from tests.dgp.dip import PROPENSITY, simulate_dip
from tests.support import KEYS, add_lags, assert_close, drop_random_rows, read_reference
from tsmsm_econ.exceptions import InferenceWarning

DATA = drop_random_rows(simulate_dip(120, 20, 0)[0], 0.03).assign(
    size=lambda d: 1 + d.id % 4, z=lambda d: np.sin(d.id + d.t)
)


def run_study(data=DATA, **options):
    return tm.event_study(
        "y", data, **KEYS, **{"propensity": PROPENSITY, "horizons": [-4, 3], "reps": 0, **options}
    )


def test_the_path_is_right_where_the_unweighted_comparison_is_not():
    data, truth = simulate_dip(3000, 30, 0)
    actual = run_study(data, horizons=range(-6, 7), controls="any", reps=20, seed=0)
    assert actual.estimate.loc[:-1].abs().max() < 0.05
    assert (actual.estimate - truth).abs().max() < 0.05
    assert list(actual.std_err[[-2, -1]]) == [0, 0]
    assert "horizons -2, -1" in " ".join(repr(actual).split())
    naive = run_study(data, propensity="a ~ 1", adjust=False, horizons=[-6, 6]).estimate
    assert naive[-6] > 0.3
    assert naive[6] - truth[6] > 0.3


@pytest.mark.parametrize("adjust", [False, True, "z"])
@pytest.mark.parametrize("switch", ["on", "off"])
def test_it_equals_a_calculation_by_hand(adjust, switch):
    data = DATA.assign(a=DATA.a.mask(DATA.t == 9, 0))
    frame = add_lags(data, 2, ("a", "y"))
    frame["change"] = (
        add_lags(data.assign(t=-data.t), 3, ("y",))["y3"].rename(lambda t: -t, level="t") - frame.y1
    )
    frame = (
        frame.reset_index()
        .dropna(subset=["a1", "y1", "y2"])
        .query(f"a1 == {int(switch == 'off')} and t > 3")
    )
    frame["d"] = (frame.a != frame.a1).astype(int)
    periods = frame.t.nunique()
    frame = frame[frame.groupby("t").d.transform("nunique") == 2]
    p = smf.logit("d ~ y1 + y2 + C(t)", frame).fit(disp=0).predict()
    frame = frame.assign(w=frame["size"] * p / (1 - p)).dropna(subset="change")
    frame = frame[frame.groupby("t").d.transform("nunique") == 2]
    terms = {False: "C(t)", True: "y1 + y2 + C(t)", "z": "y1 + y2 + C(t) + z"}[adjust]
    others, events = frame.query("d == 0"), frame.query("d == 1")
    fitted = smf.wls(f"change ~ {terms}", others, weights=others.w).fit().predict(events)
    actual = run_study(
        data,
        propensity=PROPENSITY + " + lag(a)",
        adjust=adjust,
        switch=switch,
        controls="any",
        weights="size",
        subset="t > 3",
    )
    row = actual.summary_frame().loc[3]
    assert_close(row["estimate"], np.average(events.change - fitted, weights=events["size"]))
    assert (row["events"], row["periods_dropped"]) == (len(events), periods - frame.t.nunique())


@pytest.mark.parametrize("terms", ["", " + TimeEffects"])
def test_without_adjustment_a_full_panel_gets_the_controls_weighted_mean(terms):
    data = simulate_dip(120, 20, 0)[0]
    frame = add_lags(data, 1, ("a", "y")).reset_index().query("a1 == 0")
    frame = frame[frame.groupby("t").a.transform("nunique") == 2].eval("change = y - y1")
    p = smf.logit("a ~ y1" + terms.replace("TimeEffects", "C(t)"), frame).fit(disp=0).predict()
    stay = frame.a == 0
    controls = np.average(frame.change[stay], weights=(p / (1 - p))[stay])
    actual = run_study(data, propensity="a ~ lag(y)" + terms, adjust=False, horizons=[0])
    assert_close(actual.estimate, frame.change[~stay].mean() - controls)


def test_the_bootstraps_options():
    one, two, other = (
        run_study(reps=8, seed=seed, n_jobs=jobs) for seed, jobs in ((0, 1), (0, 2), (1, 1))
    )
    np.testing.assert_array_equal(one.draws, two.draws)
    assert one.draws.shape == (8, 2)
    assert (one.std_err != other.std_err).all()
    with pytest.warns(InferenceWarning, match="fewer than 3"):
        assert run_study(DATA.assign(half=DATA.id % 2), cluster="half", reps=4).std_err.isna().all()


def test_the_bar_shows_when_requested(capsys):
    for progress in (False, True):
        run_study(reps=4, seed=0, progress=progress)
        assert bool(capsys.readouterr().err) == progress


def test_horizons_beyond_the_panel_have_no_events():
    actual = run_study(horizons=[0, 40], reps=5, seed=0)
    assert actual.summary_frame()["events"][40] == 0
    assert actual.conf_int(uniform=True).notna().to_numpy().tolist() == [
        [True, True],
        [False, False],
    ]
    assert actual.plot().axes[0].get_xlabel() == "horizon"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"propensity": "a ~ y"}, "contains the outcome"),
        ({"propensity": "a ~ lag(y) + EntityEffects"}, "later switches"),
        ({"propensity": "a ~ lag(y) + C(id)"}, r"C\(id\) .* own intercepts"),
        ({"adjust": "C(id)"}, r"C\(id\) .* own intercepts"),
        ({"propensity": "a ~ lead(z)"}, "reads 'z' after the switch"),
        ({"adjust": "lead(z, 2)"}, "reads 'z' after the switch"),
        ({"horizons": 5}, "range"),
        ({"data": DATA.assign(a=0)}, "without events"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        run_study(**options)


@pytest.mark.parametrize(
    ("controls", "expected"),
    [("never-treated", [-0.0199, -0.0510, -0.1373, -0.1008]), ("not-yet-treated", None)],
)
def test_controls_chosen_by_their_future_give_callaway_and_santannas_values(controls, expected):
    data = read_reference("csv/mpdta.csv").rename(columns={"countyreal": "id", "year": "t"})
    start = data["first.treat"].replace(0, np.inf)
    data["a"] = data.t >= start
    wide, first = data.pivot(index="id", columns="t", values="lemp"), start.groupby(data.id).first()
    if expected is None:
        expected = []
        for h in range(4):
            changes = {g: wide[g + h] - wide[g - 1] for g in (2004, 2006, 2007) if g + h <= 2007}
            gaps = [d[first == g] - d[first > g + h].mean() for g, d in changes.items()]
            expected.append(np.concatenate(gaps).mean())
    options = {**KEYS, "horizons": range(4), "controls": controls, "reps": 0}
    assert_close(
        tm.event_study("lemp", data, propensity="a ~ 1", **options).estimate, expected, atol=5e-5
    )


@pytest.mark.parametrize("name", ["regression_adjustment", "inverse_propensity", "doubly_robust"])
def test_the_democracy_papers_three_curves_are_replicated(name):
    expected = read_reference("dynamic/published.json")["figures_3_to_5"]
    data = read_reference("csv/dem.csv").set_index(["wbcode2", "year"]).sort_index()
    lags = {f"y{lag}": data.y.groupby("wbcode2").shift(lag) for lag in range(1, 5)}
    data = data.assign(**lags).dropna(subset=list(lags))
    confounders = " + ".join(lags)
    options = {"propensity": f"dem ~ {confounders} + TimeEffects", "method": "probit"}
    options["adjust"] = name == "doubly_robust"
    if name == "regression_adjustment":
        options = {"treatment": "dem", "adjust": confounders}
    curve = tm.event_study(
        "y", data, horizons=expected["horizons"], controls="any", reps=0, **options
    )
    assert_close(curve.estimate, expected[name]["estimate"], rtol=1e-6, atol=1e-6)
