"""Every writer replaces its target atomically, and spreadsheets store numbers as numbers."""

import errno
import os
import re

import openpyxl
import pytest

import tsmsm_econ as tm
from tests.support import KEYS, ROOT, make_factor_free_panel
from tsmsm_econ.tables.table import Table

pytestmark = pytest.mark.filterwarnings("ignore::tsmsm_econ.exceptions.TsmsmWarning")


@pytest.fixture(scope="module")
def study():
    data = make_factor_free_panel(30, 12).assign(a=lambda d: 1 * ((d.id < 10) & (d.t >= 8)))
    return tm.triangulate(
        "y ~ 1", data, **KEYS, treatment="a", reps=9, seed=0, estimators=["parallel"]
    )


@pytest.mark.parametrize("file_name", ["fit.tsmsm", "report.html", "table.xlsx"])
def test_a_failed_write_preserves_the_existing_file(study, file_name, tmp_path, monkeypatch):
    write_file = {
        "fit.tsmsm": study.results["parallel"].save,
        "report.html": study.save_report,
        "table.xlsx": tm.compare(study.effects).to_excel,
    }[file_name]
    (path := tmp_path / file_name).write_bytes(b"original")
    path.chmod(0o640)

    def raise_disk_full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", raise_disk_full)
        with pytest.raises(OSError, match=file_name):
            write_file(path)
    assert path.read_bytes() == b"original"
    write_file(path)
    assert path.stat().st_size > 1_000
    assert path.stat().st_mode & 0o777 == 0o640
    assert list(tmp_path.iterdir()) == [path]


def test_only_one_module_opens_files_for_writing():
    pattern = re.compile(r"\.write_(text|bytes)\(|open\(([^(),]+, )?\"[wax]b?\"\)")
    paths = [p for p in (ROOT / "tsmsm_econ").rglob("*.py") if pattern.search(p.read_text())]
    assert [path.name for path in paths] == ["atomic_write.py"]


@pytest.mark.parametrize(
    ("text", "expected_value", "expected_format"),
    [
        ("-0.125**", -0.125, '0.000"**"'),
        ("(0.040)", 0.04, '"("0.000")"'),
        ("12,345", 12345, "#,##0"),
        ("7", 7, "0"),
        ("1.25e-09*", 1.25e-9, '0.00E+00"*"'),
        ("[0.1, 0.2]", "[0.1, 0.2]", "@"),
        ("=1+1", "=1+1", "@"),
        ("inf", "inf", "@"),
    ],
)
def test_a_spreadsheet_cell_has_a_value_and_a_format(
    text, expected_value, expected_format, tmp_path
):
    Table(["", text], [[[text, text]]]).to_excel(tmp_path / "table.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "table.xlsx").active
    assert (sheet["B2"].value, sheet["B2"].number_format) == (expected_value, expected_format)
    assert sheet["B1"].value == sheet["A2"].value == text


def test_a_numeric_outcome_name_stays_text(study, tmp_path):
    tm.compare(study.results, rename={"y": "007", "Outcome": "Y"}).to_excel(tmp_path / "t.xlsx")
    assert ("Y", "007") in list(openpyxl.load_workbook(tmp_path / "t.xlsx").active.values)
