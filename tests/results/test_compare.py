"""The options of `compare`."""

import csv
import io
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st

import tsmsm_econ as tm
from tests.support import (
    KEYS,
    TWO_WAY,
    assert_close,
    drop_random_rows,
    make_factor_free_panel,
    make_full_rank_wls,
    make_msm,
    make_unweighted_msm,
)

pytestmark = pytest.mark.filterwarnings(
    "ignore::tsmsm_econ.exceptions.TsmsmWarning", "ignore:The design matrix is rank-deficient"
)

DATA = make_factor_free_panel(40, 10).assign(
    region=lambda d: d.id % 4,
    w=lambda d: 1.0 + d.id % 3,
    law=lambda d: 1 * (d.t >= np.where(d.id < 15, 4 + d.id % 3, 99)),
)
SPECIAL_CHARACTERS = "=a_b & 5% <i> #$^~\\{ ≤≥≠≈\u2212∞√ `\x07"


@pytest.fixture(scope="module")
def fits():
    imputed = tm.Counterfactual.from_formula("y ~ x", DATA, **KEYS, treatment="law")
    return {
        "OLS": smf.ols("y ~ a + x", DATA).fit(),
        "Pooled": make_unweighted_msm(DATA, "y ~ a + lag(a) + x").fit(cov_type="cluster"),
        "Within": make_unweighted_msm(DATA, TWO_WAY + " + x").fit(cov_type="cluster"),
        "Imputed": imputed.fit(method="parallel", reps=9, seed=0),
    }


def get_row_labels(table):
    return [label for label in table.to_frame().index if label]


def get_printed_rows(table):
    """The printed rows, by label."""
    return {row[0]: row[1:] for row in csv.reader(io.StringIO(table.as_csv())) if len(row) > 1}


def test_atets_of_different_meanings_are_printed_apart_and_share_the_frames_row(fits):
    table = tm.compare(fits)
    now, since = (
        get_printed_rows(table)[f"ATET ({m})"] for m in ("current period", "since the switch")
    )
    assert [bool(cell) for cell in now + since] == [0, 1, 1, 0, 0, 0, 0, 1]
    frame = table.to_frame()
    for name in ("Within", "Imputed"):
        assert frame.loc["ATET", name].rstrip("*") == f"{fits[name].atet().estimate:.3f}"
    assert frame.loc["Estimand", "Imputed"] == "ATET (since the switch)"
    assert "Estimand" not in tm.compare([fits["Pooled"], fits["Within"]]).to_frame().index


def test_no_name_hides_a_difference_of_meaning(fits):
    pooled, imputed = fits["Pooled"], fits["Imputed"]
    three = [pooled.atet(), pooled.atet("never"), imputed.atet()]
    rows = {f"Aid ({m})" for m in ("current period", "whole window", "since the switch")}
    assert rows <= set(
        get_printed_rows(tm.compare([pooled, pooled, imputed], effects={"Aid": three}))
    )
    rename = {"ATET": "Aid", "ATET against never": "Aid"}
    assert rows <= set(get_printed_rows(tm.compare(three, rename=rename)))
    assert "Aid" in get_printed_rows(tm.compare([pooled], rename={"ATET": "Aid"}))
    assert get_row_labels(tm.compare(three, keep="ATET"))[:2] == ["ATET", "ATET against never"]
    paths = [imputed.event_study([0, 1]), pooled.dynamic_effects(1)]
    assert get_printed_rows(tm.compare(paths, stats=[]))["Estimand"] == [
        path.name for path in paths
    ]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"keep": "a"}, ["a"]),
        ({"keep": ["lag(a)", "ATET"]}, ["ATET", "lag(a)"]),
        ({"keep": r"^(x|lag)"}, ["x", "lag(a)"]),
        ({"keep": "lag("}, ["lag(a)"]),
        ({"keep": re.compile("a"), "drop": "lag"}, ["a"]),
        ({"drop": ["Intercept", "ATET (current period)"]}, ["a", "x", "lag(a)"]),
        ({"order": ["x", "lag"]}, ["x", "lag(a)", "ATET", "Intercept", "a"]),
        ({"rename": {"a": "Aid"}, "keep": ["a", "x"], "order": ["x", "Aid"]}, ["x", "Aid"]),
    ],
)
def test_rows_are_chosen_by_name_or_pattern(fits, options, expected):
    two = [fits["OLS"], fits["Pooled"]]
    table = tm.compare(two, stats=False, **options)
    assert get_row_labels(table) == expected
    whole = tm.compare(two).to_frame().rename(options.get("rename", {}))
    assert table.to_frame().loc[expected].equals(whole.loc[expected])


def test_rename_joins_rows_and_applies_to_the_footer(fits):
    two = [fits["OLS"], smf.ols("y ~ law", DATA).fit()]
    rename = {"a": "Aid", "law": "Aid", "Cells": "Observations", "y": "Growth"}
    frame = tm.compare(two, rename=rename, stars=False).to_frame()
    assert frame.loc["Aid"].tolist() == [f"{fit.params.iloc[1]:.3f}" for fit in two]
    assert frame.loc[["Outcome", "Observations"], "(2)"].tolist() == ["Growth", "400"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": "Intercpt"}, "keep: no row.*Did you mean 'Intercept'"),
        ({"drop": 3}, "drop takes"),
        ({"rename": {"b": "B"}}, "no row or outcome 'b'"),
        ({"rename": {"a": "x"}}, "in one column"),
        ({"rename": ["a"]}, "must map"),
        ({"stats": ["perods"]}, "Did you mean 'periods'"),
        ({"stars": [5]}, "Each of stars"),
        ({"stars": {0.05: "+"}}, "stars must be"),
        ({"ci": 0.05}, "ci must"),
        ({"notes": 3}, "notes must"),
        ({"label": "a}\\b"}, "label may hold"),
        ({"effects": [lambda r: r.atet(), lambda r: r.atet(where="t > 6")]}, "in one column"),
    ],
)
def test_bad_options_are_named(fits, options, message):
    with pytest.raises(ValueError, match=message):
        tm.compare(fits, **options)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    ("absorbed", "dummies"),
    [
        ("EntityEffects", "C(id)"),
        ("EntityEffects + TimeEffects", "C(id) + C(t)"),
        ("EntityEffects + FixedEffects(Q('region'), t)", "C(id) + C(region * 100 + t)"),
        ("EntityTrends", "C(id) + C(id):t"),
    ],
)
def test_r_squared_is_that_of_statsmodels_with_dummies(absorbed, dummies, weights, tmp_path):
    data = drop_random_rows(DATA)
    fit = make_unweighted_msm(data, f"y ~ a + x + {absorbed}", sampling_weights=weights).fit(reps=0)
    fit.save(tmp_path / "fit")
    row_weights = data[weights] if weights else 1.0
    full, bare = (
        make_full_rank_wls(f"y ~ {x}{dummies}", data, row_weights).fit() for x in ("a + x + ", "")
    )
    table = tm.compare(
        [fit, tm.load(tmp_path / "fit"), full], stats=["r2", "mean", "within_r2"], digits=8
    ).to_frame()
    assert_close(table.loc["R-squared"], [full.rsquared] * 3, atol=1e-8)
    assert_close(table.loc["Within R-squared"][:2], [1 - full.ssr / bare.ssr] * 2, atol=1e-8)
    mean = np.average(data.y, weights=data[weights] if weights else None)
    assert_close(table.loc["Mean outcome"], [mean] * 3, atol=1e-8)


def test_r_squared_uses_the_estimated_weights():
    fit = make_msm(DATA, "y ~ a", history=1).fit(reps=0)
    weights = fit.ipw.weights
    peer = smf.wls("y ~ a", DATA.set_index(["id", "t"]).loc[weights.index], weights=weights).fit()
    assert_close(
        tm.compare([fit], stats="r2", digits=8).to_frame().iloc[-1], peer.rsquared, atol=1e-8
    )


def test_a_statistic_that_a_fit_lacks_is_blank():
    data = DATA.assign(n=lambda d: d.y.abs().round())
    counts = make_unweighted_msm(data, "n ~ a + EntityEffects", family=sm.families.Poisson()).fit(
        reps=0
    )
    coded = make_unweighted_msm(data, "y ~ a + FixedEffects(t // 2)").fit(reps=0)
    frame = tm.compare([counts, coded], stats=["r2", "within_r2"]).to_frame()
    assert (frame[-2:] != "").to_numpy().tolist() == [[False, True], [False, False]]


def test_counts_and_fixed_effects(fits):
    stats = ["switchers", "periods", "Entities", "fixed_effects", "mean_outcome", "standard_errors"]
    rows = get_printed_rows(tm.compare(fits, stats=stats))
    changing = DATA.groupby("id").a.nunique().gt(1).sum()
    assert rows["Switchers"][2:] == [str(changing), "15"]
    assert rows["Periods"] == ["", "9", "10", "10"]
    assert rows["Entity fixed effects"] == rows["Time fixed effects"] == ["", "No", "Yes", "Yes"]
    assert rows["Mean outcome"][3] == f"{DATA.y.mean():.3f}"
    assert list(rows)[-1] == "Standard errors"
    assert "Cells" not in rows


def test_intervals_stars_and_notes(fits):
    fit = fits["Within"]
    pvalue = fit.pvalues["x"]
    table = tm.compare([fit, fits["OLS"]], keep="x", ci=0.9, stars=[pvalue / 2, pvalue * 1.001])
    frame = table.to_frame()
    assert frame.iloc[0, 0] == f"{fit.params['x']:.3f}*"
    for cell, results in zip(frame.iloc[1], (fit, fits["OLS"]), strict=True):
        assert cell == "[{:.3f}, {:.3f}]".format(*results.conf_int(0.1).loc["x"])
    assert "90% confidence intervals in brackets" in table.as_text()
    assert "*" not in tm.compare(fits, stars=False).as_text()
    for notes, expected in [
        (True, [True, True, False]),
        ("Source", [True, False, True]),
        (["Source", True], [True, True, True]),
        (False, [False, False, False]),
    ]:
        text = tm.compare([fits["Imputed"].event_study([-1, 0])], notes=notes).as_text()
        assert [words in text for words in ("p < 0.05", "(1): ", "Source")] == expected


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(-12, 12), st.integers(-6, 6))
def test_a_column_has_one_format_that_hides_no_error_in_any_units(of_y, of_x):
    fit = smf.ols("y ~ a + x", DATA.assign(y=DATA.y * 10.0**of_y, x=DATA.x * 10.0**of_x)).fit()
    cells = tm.compare([fit], stats=False, stars=False).to_frame()["(1)"].str.strip("()")
    assert cells.str.replace(r"-?\d+\.|[-+]\d+$", "", regex=True).str.len().nunique() == 1
    assert_close(cells[1::2], fit.bse, rtol=1, atol=0)
    assert (cells[1::2].astype(float) > 0).all()


@pytest.fixture(scope="module")
def special_character_table(fits):
    return tm.compare(
        {SPECIAL_CHARACTERS: fits["Within"], "#N/A": fits["Imputed"], "007": fits["OLS"]},
        rename={"a": SPECIAL_CHARACTERS, "y": "=log(y) of a long name"},
        notes=SPECIAL_CHARACTERS,
        caption=SPECIAL_CHARACTERS,
        label="tab:a_b",
    )


def test_names_stay_text_in_a_spreadsheet(special_character_table, tmp_path, monkeypatch):
    openpyxl = pytest.importorskip("openpyxl")
    special_character_table.to_excel(tmp_path / "t.xlsx")
    rows = list(openpyxl.load_workbook(tmp_path / "t.xlsx").active.iter_rows())
    assert {cell.data_type for row in rows for cell in row if cell.value is not None} == {"s", "n"}
    values, name = (
        [[cell.value for cell in row] for row in rows],
        SPECIAL_CHARACTERS.replace("\x07", " "),
    )
    assert values[1] == [None, name, "#N/A", "007"]
    assert values[0][0] == values[-1][0] == name
    estimate = float(special_character_table.to_frame().iloc[0, 0].rstrip("*"))
    assert values[2][:2] == ["ATET (current period)", estimate]
    with pytest.raises(ValueError, match="xlsx"):
        special_character_table.to_excel(tmp_path / "t.csv")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r"\[excel\]"):
        special_character_table.to_excel(tmp_path / "t.xlsx")


def test_captions_and_outcomes_stay_text(special_character_table):
    assert "<i>" not in special_character_table.as_html()
    assert "<caption>=a_b &amp;" in special_character_table.as_html()
    assert special_character_table.as_csv().startswith("'=a_b")
    assert get_printed_rows(special_character_table)["Outcome"][0] == "'=log(y) of a long name"


@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="pdflatex is not installed")
def test_five_columns_compile_and_fit_the_page(fits, special_character_table, tmp_path):
    five = tm.compare(
        [*fits.values(), fits["Within"]],
        stats=["cells", "r2", "within_r2", "fixed_effects", "standard_errors"],
        caption="Aid & growth",
        label="tab:aid",
    )
    preamble = "\\documentclass{article}\\usepackage{booktabs}\\begin{document}\n"
    for table in (special_character_table, tm.compare(fits, ci=True, label="a"), five):
        (tmp_path / "t.tex").write_text(f"{preamble}{table.as_latex()}\\end{{document}}", "utf-8")
        command = ["pdflatex", "-halt-on-error", "t.tex"]
        run = subprocess.run(command, cwd=tmp_path, capture_output=True, stdin=subprocess.DEVNULL)
        assert run.returncode == 0, run.stdout[-1500:]
    assert b"Overfull" not in run.stdout
    assert "\\newlabel{tab:aid}{{1}" in (tmp_path / "t.aux").read_text()
    assert tm.compare(fits).as_latex().startswith("\\begin{tabular}")
