"""Every estimator on one estimand."""

import json
import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tsmsm_econ as tm
from tests.dgp import simulators, staggered
from tests.support import KEYS, assert_close, drop_random_rows
from tsmsm_econ.cli import main
from tsmsm_econ.exceptions import EstimationError, FormulaError, PanelError
from tsmsm_econ.triangulation.backtest import PlaceboTreatmentModel
from tsmsm_econ.triangulation.plans import read_estimand

QUICK = ["two-way", "dynamic", "parallel"]


def simulate_panel(seed=0, entities=60, periods=16, spell=99):
    """Half the entities switch at random times, for a `spell`. The effect is 2."""
    rng = np.random.default_rng(seed)
    start = np.where(np.arange(entities) % 2, rng.integers(7, periods - 2, entities), 99)
    since = np.arange(periods) - start[:, None]
    a = 1.0 * ((since >= 0) & (since < spell))
    return simulators.make_long_frame(
        simulators.simulate_autoregression(rng, entities, periods, 0) + 2 * a, a
    )


def run_triangulation(data, formula="y ~ 1", **options):
    return tm.triangulate(formula, data, **KEYS, **{"treatment": "a", "seed": 0, **options})


@pytest.fixture(scope="module")
def study():
    return run_triangulation(simulate_panel(spell=2), horizons=range(3), reps=9)


def test_all_rows_share_their_cells_and_find_the_truth(study):
    frame = study.summary_frame()
    assert list(frame.columns[-2:]) == ["assumes", "warnings"]
    assert len(frame) == 8
    assert set(frame["cells"]) == {90}  # Three horizons of 30 switchers, two of them treated.
    assert_close(frame["estimate"], 4 / 3, atol=0.45)


@pytest.mark.filterwarnings("ignore::tsmsm_econ.exceptions.TsmsmWarning")
def test_each_row_is_what_its_printed_code_gives(study):
    for name, row in study.summary_frame().iterrows():
        names = {"tm": tm, "data": study.data}
        exec(study.code(name), names)
        assert_close(
            [names["effect"].estimate, names["effect"].std_err], [row.estimate, row.std_err]
        )


def test_a_table_of_the_effects_has_one_row_for_them_all(study):
    lines = str(tm.compare(study.effects)).splitlines()
    [line] = [candidate for candidate in lines if candidate.startswith("Effect since the switch")]
    assert_close(
        list(map(float, re.findall(r"\d\.\d+", line))), study.summary_frame().estimate, atol=1e-3
    )


def test_the_two_way_row_is_its_coefficient_times_the_share_treated(study):
    assert_close(study.effects["two-way"].estimate, study.results["two-way"].params["a"] * 2 / 3)


def test_cells_that_one_estimator_cannot_estimate_leave_every_row_and_are_counted():
    data = drop_random_rows(simulate_panel(), 0.04)
    alone, shared = (
        run_triangulation(data, estimators=names, reps=0) for names in ("parallel", QUICK)
    )
    (whole,), (cells,) = (set(result.summary_frame()["cells"]) for result in (alone, shared))
    assert f"cannot reach them: {whole - cells} rows" in " ".join(str(shared).split())
    studied = shared.data.query("studied == 1").set_index(["id", "t"]).index
    gaps = shared.results["parallel"].cell_effects
    assert_close(shared.effects["parallel"].estimate, gaps.loc[studied].mean())


def test_periods_without_controls_are_left_out():
    data = simulate_panel().assign(a=lambda d: np.maximum(d.a, d.t == 15))
    frame = run_triangulation(data, estimators=QUICK, reps=0).summary_frame()
    assert set(frame["cells"]) == {data.query("t < 15").a.sum()}


def test_a_failure_costs_only_its_row(monkeypatch):
    monkeypatch.setattr(tm.TensorMSM, "fit", lambda *args, **options: 1 / 0)
    frame = run_triangulation(
        simulate_panel(), estimators=["tensor", "parallel"], reps=0
    ).summary_frame()
    assert "ZeroDivisionError" in frame.loc["tensor", "warnings"]
    assert frame["estimate"].isna().tolist() == [True, False]
    single = simulate_panel().assign(a=lambda d: d.a * (d.id == 1))
    with pytest.raises(EstimationError, match="needs 5 entities that switch, and there is 1"):
        run_triangulation(single, estimators=["msm"])


@settings(max_examples=2, deadline=None, derandomize=True)
@given(st.integers(0, 1000))
def test_order_names_units_and_the_callers_functions_change_nothing(seed):
    def double_values(values):
        return 2 * values

    data = simulate_panel(seed, 30).assign(studied=7)
    other = data.sample(frac=1, random_state=seed).rename(columns={"a": "the law"})
    other["id"], before = "e" + other["id"].astype(str), other.copy()
    first = run_triangulation(data, estimators=QUICK, reps=0)
    second = tm.triangulate(
        "double_values(y) ~ 1", other, **KEYS, treatment="the law", estimators=QUICK, reps=0
    )
    assert_close(
        second.summary_frame()["estimate"], 2 * first.summary_frame()["estimate"], rtol=1e-6
    )
    assert (second.data["studied"] == 7).all()
    assert list(other) == list(before)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"formula": "y ~ a"}, FormulaError, "Remove a"),
        ({"formula": "y ~ lag(y)"}, FormulaError, r"Remove lag\(y\)"),
        ({"confounders": "lead(y)"}, FormulaError, "after the switch"),
        ({"horizons": [-1, 0]}, ValueError, "from the switch"),
        ({"horizons": [40]}, PanelError, "at those horizons"),
        ({"estimators": ["did"]}, ValueError, "'two-way'"),
        ({"treatment": "y"}, PanelError, "binary treatment"),
        ({"cluster": "state"}, PanelError, "state"),
    ],
)
def test_bad_input_is_rejected_once(options, error, words):
    with pytest.raises(error, match=words):
        run_triangulation(simulate_panel(), **options)


def test_placebo_treatments_affect_only_control_cells_and_follow_the_real_selection():
    y, a = staggered.simulate_hidden_level(np.random.default_rng(0), 10, 300)
    spec = {"treatment": "a", "confounders": None, "horizons": None, "scope": {}}
    spec["sampling_weights"] = None
    placebo_model = PlaceboTreatmentModel(
        read_estimand("y ~ 1", simulators.make_long_frame(y, a), **KEYS, **spec)
    )
    placebo = placebo_model.simulate_placebo(np.random.default_rng(0)).treatment_values.reshape(
        a.shape
    )
    assert (np.isnan(placebo) == (a == 1)).all()
    level, last = y[:, :10].mean(axis=1), placebo[:, -1]
    assert level[last == 1].mean() - level[last == 0].mean() > 0.5


def test_a_clustered_placebo_treatment_is_assigned_to_a_whole_cluster():
    data = simulate_panel(entities=64).assign(g=lambda d: d.id // 4)
    data["a"] = 1 * (data.g < 6) * (data.t > 8 + data.g % 3)
    spec = {"treatment": "a", "confounders": None, "horizons": None, "scope": {}}
    spec["sampling_weights"] = None
    placebo_model = PlaceboTreatmentModel(read_estimand("y ~ 1", data, **KEYS, **spec), "g")
    placebo = placebo_model.simulate_placebo(np.random.default_rng(0)).panel.frame.query("a == 1")
    assert placebo.groupby("g")["id"].nunique().tolist() == [4] * 4


def test_effects_after_the_horizons_do_not_leak_into_the_weighted_rows():
    data = simulate_panel()
    data["y"] = 0.2 * (data.y - 2 * data.a) + data.groupby("id")["a"].cumsum()
    data.loc[(data.id == 1) & (data.t == 15), "a"] = 0  # One treatment is reversed,
    data.loc[data.id == 0, ["a", "y"]] = np.column_stack([np.ones(16), np.arange(16)])  # one old.
    study = run_triangulation(data, horizons=range(2), estimators=["msm", "tensor"], reps=0)
    assert_close(study.summary_frame()["estimate"], 1.5, atol=0.15)


@pytest.mark.parametrize(("horizons", "expected"), [([0], 1), (range(3), 1), (range(3, 5), 3)])
def test_regression_rows_exclude_effects_at_other_horizons(horizons, expected):
    data = simulate_panel(periods=40, entities=40)
    data["y"] = 0.1 * (data.y - 2 * data.a) + data.a + 2 * (data.groupby("id").a.cumsum() > 3)
    study = run_triangulation(data, horizons=horizons, estimators=["two-way", "dynamic"], reps=0)
    assert_close(study.summary_frame()["estimate"], expected, atol=0.1)


def test_lead_outcome_equals_the_outcome_at_later_horizons():
    data = simulate_panel().assign(x=lambda d: np.sin(d.index), g=lambda d: d.index % 7 // 4)
    options = {"estimators": QUICK, "reps": 0}
    actual = run_triangulation(data, "lead(y) ~ x + C(g)", horizons=range(2), **options)
    unread = data.assign(y=data.y.mask(data.t == 0))  # lead(y) never reads the first period.
    expected = run_triangulation(unread, "y ~ lag(x) + C(lag(g))", horizons=[1, 2], **options)
    assert_close(actual.summary_frame()["estimate"], expected.summary_frame()["estimate"])
    assert_close(actual.summary_frame()["estimate"], 2, atol=0.5)
    assert "1 higher than those requested" in " ".join(str(actual).split())


def test_the_outcomes_spacing_changes_nothing():
    data = simulate_panel().assign(x=lambda d: d.a + np.sin(d.index)).eval("y = y + x")
    formulas = ("I(y/2)~x", "I(y / 2) ~ x")
    assert_close(
        *(
            run_triangulation(data, f, estimators=QUICK, reps=0).summary_frame().estimate
            for f in formulas
        )
    )


def test_the_backtest_shows_the_bias_of_parallel_trends_after_dips():
    data = simulators.make_long_frame(
        *staggered.simulate_dip(np.random.default_rng(0), 0, 1, 200, -1, hidden=False)
    )
    study = run_triangulation(data, estimators=["parallel", "forecast"], horizons=range(3), reps=0)
    table = study.backtest(8, seed=0, reps=0)
    assert table.index.tolist() == ["forecast", "parallel"]
    assert table.loc["parallel", "bias"] < -0.5 < -abs(table.loc["forecast", "bias"])
    assert "unobserved" in repr(table)


def test_the_report_keeps_names_as_text_and_needs_no_network(tmp_path):
    name = "<b>$y$&"
    study = run_triangulation(
        simulate_panel(0, 30).rename(columns={"y": name}),
        f"Q({name!r}) ~ 1",
        estimators=["msm", "parallel"],
        reps=4,
    )
    study.backtest(2, seed=0, reps=4)
    study.save_report(tmp_path / "report.html")
    page, tags, parser = (tmp_path / "report.html").read_text("utf-8"), [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append(tag)
    parser.feed(page)
    assert tags.count("img") == 3
    assert not {"b", "script"} & set(tags)
    assert set(re.findall(r'(?:src|href)="(\w+)', page)) == {"data"}
    assert {"Balance", "Backtest"} < set(re.findall("<h2>(.*)</h2>", page))


def test_the_command_runs_them_all(tmp_path, capsys):
    simulate_panel(0, 20, 12).to_csv(tmp_path / "panel.csv", index=False)
    arguments = [str(tmp_path / "panel.csv"), "--entity", "id", "--time", "t", "--model", "all"]
    arguments += ["--outcome", "y ~ 1", "--treatment", "a", "--reps", "0", "--horizons", "2"]
    assert main([*arguments, "--format", "json"]) == 0
    frame = pd.DataFrame(json.loads(capsys.readouterr().out)).T
    assert frame["cells"].tolist() == [20] * 8
    with pytest.raises(SystemExit):
        main([*arguments, "--rank", "2"])
    assert "--rank goes with --model tensor" in capsys.readouterr().err
