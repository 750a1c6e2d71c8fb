"""Every code is raised by its failure case, cleared by its advice, and reported consistently."""

import json
import pickle
import re
import warnings

import pytest

import tsmsm_econ as tm
from tests.dgp import warning_cases
from tests.dgp.warning_cases import (
    CASES,
    make_factor_free_panel,
    make_ipw,
    make_msm,
    make_staggered_panel,
)
from tests.support import ROOT, ignore_warnings, save_and_load
from tsmsm_econ.diagnostics import CODES
from tsmsm_econ.exceptions import DataWarning, SpecificationWarning, WeightWarning
from tsmsm_econ.results.base import Results, to_json_dict
from tsmsm_econ.storage.schema import read_checks, upgrade_shared_keys, write_checks

# These come from a call that returns no results to keep them.
NOT_KEPT = {"file-encoding", "file-values"}


def test_the_table_the_manual_and_the_cases_have_the_same_codes():
    rows = re.findall(r"^\| `([a-z-]+)` \|(.*)", (ROOT / "docs/warnings.md").read_text(), re.M)
    assert sorted(code for code, _ in rows) == sorted(CODES) == sorted(CASES)
    assert [code for code, row in rows if CODES[code][1] not in row.replace("`", "")] == []


@pytest.mark.parametrize("code", CODES)
def test_a_failure_case_raises_its_code_and_the_advice_clears_it(code, tmp_path):
    result, raised = warning_cases.run_case(code, 0, apply_fix=False)
    warning = next(diagnostic for diagnostic in raised if diagnostic.code == code)
    assert type(warning) is CODES[code][0]
    assert len(re.findall(r"\. [A-Za-z\[]", str(warning))) <= 3 + ("The cause:" in str(warning))
    if code not in NOT_KEPT:
        [record] = [diagnostic for diagnostic in result.warnings if diagnostic.code == code]
        assert (record.message, record.category) == (str(warning), type(warning))
        assert result.diagnostics().set_index("code").loc[code, "status"] == "warning"
    if isinstance(result, Results):
        assert sorted(diagnostic.code for diagnostic in raised) == sorted(
            w.code for w in result.warnings
        )
        assert f"Warning: {warning}" in result.summary().notes
        loaded = save_and_load(result, tmp_path)
        assert loaded.warnings == result.warnings
        assert loaded.diagnostics().equals(result.diagnostics())
    # Following the advice must not trade one warning for another.
    remaining_codes = {
        diagnostic.code for diagnostic in warning_cases.run_case(code, 0, apply_fix=True)[1]
    }
    assert remaining_codes <= {diagnostic.code for diagnostic in raised} - {code}


def test_checks_that_pass_are_listed_with_their_measures():
    results = make_ipw(make_factor_free_panel(0)).fit()
    table, weights = results.diagnostics(), results.weights
    assert list(table) == ["code", "value", "threshold", "status", "advice"]
    assert results.warnings == ()
    row = table.set_index("code").loc["weights-extreme"]
    assert row["status"] == "passed"
    assert row["value"] == pytest.approx(weights.sum() ** 2 / (weights**2).sum())
    assert row["threshold"] == 100


def test_a_code_survives_pickling():
    [warning] = warning_cases.run_case("weights-extreme", 0, apply_fix=False)[1]
    again = pickle.loads(pickle.dumps(warning))
    assert (type(again), again.code) == (WeightWarning, "weights-extreme")
    assert DataWarning("No code was given.").code == "unclassified"


def test_a_filter_on_the_code_silences_that_code_alone():
    data = make_staggered_panel(0).query("id < 11 or t < 17").eval("y = y + 15 * (id == 2)")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", r".*\[controls-few\]")
        results = warning_cases.fit_parallel(data)
    assert [warning.message.code for warning in caught] == ["controls-unlike"]
    assert {warning.code for warning in results.warnings} == {"controls-few", "controls-unlike"}


def test_files_keep_the_records_and_older_pairs_are_unclassified():
    results = warning_cases.run_case("past-short", 0, apply_fix=False)[0]
    [saved] = [c for c in read_checks(write_checks(results._checks)) if c.status == "warning"]
    pair = [saved.category.__name__, saved.message]
    assert pair == ["SpecificationWarning", results.warnings[0].message]
    old = read_checks(upgrade_shared_keys({"warnings": [pair, ["DataWarning", "Another."]]}))
    assert [(warning.code, warning.category, warning.status) for warning in old] == [
        ("unclassified", SpecificationWarning, "warning"),
        ("unclassified", DataWarning, "warning"),
    ]


def test_tables_print_a_shared_warning_once_and_json_has_the_codes():
    first, second = (
        warning_cases.run_case("past-short", seed, apply_fix=False)[0] for seed in (0, 1)
    )
    text = " ".join(tm.compare({"A": first, "B": second}).as_text().split())
    assert text.count("The past is too short") == 1
    assert "A, B: Warning: " in text
    serialised = json.loads(json.dumps(to_json_dict(first), allow_nan=False))
    assert serialised["warnings"] == [first.warnings[0].message]
    assert [row["code"] for row in serialised["diagnostics"]] == list(first.diagnostics()["code"])


def test_saved_warnings_whose_codes_were_removed_load_and_print():
    results = tm.load(ROOT / "tests/fixtures/warnings/version_3.tsmsm")
    codes = {warning.code for warning in results.warnings}
    assert codes == {"formula-ratio", "treatment-copied", "nickell-bias"}
    assert not codes & set(CODES)
    assert codes <= set(results.diagnostics()["code"])
    assert all(f"Warning: {warning}" in results.summary().notes for warning in results.warnings)
    assert tm.compare([results]).as_text().count("Warning:") == len(codes)


@ignore_warnings("levels-unbalanced")
def test_refits_on_workers_raise_their_warnings_by_code():
    data = make_factor_free_panel(0).eval("sure = a * (x > 1)").eval("half = id % 2")
    data.loc[(data.half == 0) & (data.a == 0) & (data.t == 3), "sure"] = 1
    results = make_msm(data, propensity="a ~ x + sure", history=1).fit(reps=0)
    with pytest.warns(tm.exceptions.SeparationWarning, match="In the refit without 0:") as caught:
        table = results.leave_one_out("half", n_jobs=2)
    assert [warning.message.code for warning in caught] == ["propensity-separated"]
    assert (table["warnings"] != "").tolist() == [True, False]


def test_a_warning_is_attributed_to_the_callers_file():
    with pytest.warns(tm.exceptions.TsmsmWarning) as records:
        tm.IPW.from_formula(
            "a ~ x", make_factor_free_panel(0, 100, 30), entity="id", time="t"
        ).fit()
    assert {record.filename for record in records} == {__file__}
