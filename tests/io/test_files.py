import contextlib
import gzip

import numpy as np
import pandas as pd
import pytest

import tsmsm_econ as tm
from tsmsm_econ.exceptions import DataWarning, PanelError

KEYS = {"entity": "country", "time": "year"}
CLEAN = pd.DataFrame(
    {
        "country": ["NA", "NA", "Côte d'Ivoire", "Côte d'Ivoire"],
        "year": [2001, 2002, 2001, 2002],
        "dem": [0, 1, 1, 0],
        "gdp": [1234.5, np.nan, -0.25, 1234567.0],
    }
)
TEXT = "country,year,dem,gdp\nNA,2001,0,1234.5\nNA,2002,1,\n"
TEXT += "Côte d'Ivoire,2001,1,-0.25\nCôte d'Ivoire,2002,0,1234567\n"
EUROPEAN = TEXT.replace(",", ";").replace(".", ",")
FORMS = {
    "plain": TEXT,
    "tabs": TEXT.replace(",", "\t"),
    "semicolons and decimal commas": EUROPEAN,
    "dots for thousands": EUROPEAN.replace("1234,5", "1.234,5").replace("1234567", "1.234.567"),
    "commas for thousands": TEXT.replace("1234.5", '"1,234.5"').replace("1234567", '"1,234,567"'),
    "spaces for thousands": EUROPEAN.replace("1234,5", "1\xa0234,5").replace(
        "1234567", "1 234 567"
    ),
    "negatives in brackets": TEXT.replace("-0.25", "(0.25)"),
    "a trailing minus": EUROPEAN.replace("-0,25", "0,25-"),
    "BOM": TEXT.encode("utf-8-sig"),
    "UTF-16": TEXT.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a BOM": TEXT.encode("utf-16-le"),
    "Windows-1252": TEXT.replace("\n", "\r\n").encode("cp1252"),
    "title rows": "sep=,\nGDP by country and year\nUpdated,2020\n\n" + TEXT,
    "blank rows": TEXT.replace("\n", "\n\n,,,\n"),
    "footnotes": TEXT + "\nSource: World Bank, 2020\nNotes: none,,,\n",
    "a repeated header": TEXT.replace("1,\n", "1,\ncountry,year,dem,gdp\n"),
    "stray spaces": TEXT.replace(",", " , "),
    "another letter case": TEXT.replace("country,year,dem,gdp", "COUNTRY,Year ,Dem,GDP"),
    "two dots": TEXT.replace("1,\n", "1,..\n"),
    "one dot": TEXT.replace("1,\n", "1,.\n"),
    "NA": TEXT.replace("1,\n", "1,NA\n"),
    "a trailing delimiter": TEXT.replace("\n", ",\n"),
    "World Bank years": TEXT.replace(",2001,", ",2001 [YR2001],").replace(
        ",2002,", ",2002 [YR2002],"
    ),
    "booleans and a true minus": TEXT.replace(",0,", ",FALSE,")
    .replace(",1,", ",TRUE,")
    .replace("-", "\u2212"),
}

WARNED = {"Windows-1252": "cp1252.*Côte"}


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, name="panel.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tm.read_panel(tmp_path / name, **KEYS, **options)

    return write_and_read


def assert_frames_match(actual, expected=CLEAN):
    pd.testing.assert_frame_equal(
        actual.astype(object), expected.astype(object), check_column_type=False
    )


@pytest.mark.parametrize("form", FORMS)
def test_text_as_people_save_it(read, form):
    with (
        pytest.warns(DataWarning, match=WARNED[form])
        if form in WARNED
        else contextlib.nullcontext()
    ):
        assert_frames_match(read(FORMS[form]))


def test_skipped_and_padded_lines_are_recorded(read):
    assert read(FORMS["footnotes"]).attrs["skipped"] == ["Source: World Bank, 2020", "Notes: none"]
    for end in ("", "\n"):
        assert read(TEXT + "Total,,2" + end).attrs["skipped"] == ["Total, 2"]
    padded = read(TEXT.replace("1,\n", "1\n").removesuffix("\n"))
    assert_frames_match(padded)
    assert padded.attrs["notes"] == ["Short lines are padded with missing values: 3."]
    assert np.isnan(read(TEXT.replace(",1234567", ""))["gdp"][3])
    assert_frames_match(read(gzip.compress(TEXT.encode()), "panel.csv.gz"))


def test_ambiguous_numbers_and_dates_name_the_option_that_resolves_them(read):
    numbers = "country;year;gdp\nA;2001;1,234\nA;2002;12\n"
    with pytest.raises(PanelError, match="'1,234' in 'gdp', line 2.*decimal="):
        read(numbers)
    assert [read(numbers, decimal=mark)["gdp"][0] for mark in ".,"] == [1234, 1.234]
    with pytest.raises(PanelError, match="decimal="):
        read(numbers.replace(",", "."))
    assert read("country,year,gdp\nA,2001,1.234\n")["gdp"][0] == 1.234
    dates = "country,year,gdp\nA,03/04/2001,1\nA,03/05/2001,2\n"
    with pytest.raises(PanelError, match="03/04/2001.*dayfirst="):
        read(dates)
    assert [read(dates, dayfirst=first)["year"][0].month for first in (True, False)] == [4, 3]
    assert read(dates.replace("03/05", "13/05"))["year"][0] == pd.Timestamp("2001-04-03")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            "Title\ncountry,code,2001,2002\nA,a,1,2\n",
            "years across.*wide=True",
        ),
        (TEXT.replace("year", "yaer"), "no column 'year'. Did you mean 'yaer'"),
        (TEXT.replace("1234.5", "1234,5"), "Line 2 has 5 fields"),
        (TEXT.replace("NA,2002", ",2002").replace("1,\n", "1,7\n"), "Line 3 has no 'country'"),
        (TEXT.replace("dem", "gdp"), "More than one column"),
        (TEXT.removesuffix(",1234567\n"), "Line 5.*truncated"),
        ("country,year\n", "no rows"),
        ("", "empty"),
        (b"\x89PNG\x00\x81\x01", "not text"),
    ],
)
def test_files_that_cannot_be_a_panel_say_why(read, content, message):
    with pytest.raises(PanelError, match=message):
        read(content)


def test_the_size_limit(read, monkeypatch):
    monkeypatch.setattr("tsmsm_econ.io.read.MAX_FILE_BYTES", 50)
    with pytest.raises(PanelError, match="limit"):
        read(TEXT)


def test_codes_stay_text(read):
    actual = read("country,year,iso,fips,region\n1,2001,NA,01,West\n2,2001,US,02,NA\n")
    assert (list(actual["iso"]), list(actual["fips"])) == (["NA", "US"], ["01", "02"])
    assert actual["region"].isna().tolist() == [False, True]


def test_stata_labels_and_dates(tmp_path):
    path = tmp_path / "panel.dta"
    coded = CLEAN.assign(country=[1, 1, 2, 2], year=pd.to_datetime(CLEAN["year"].astype(str)))
    labels = {"country": {1: "NA", 2: "Côte d'Ivoire"}, "dem": {0: "Autocracy", 1: "Democracy"}}
    coded.to_stata(
        path, write_index=False, version=118, value_labels=labels, convert_dates={"year": "ty"}
    )
    assert_frames_match(tm.read_panel(path, **KEYS))
    quarters = coded.assign(year=pd.to_datetime(["2001-10-01", "2002-01-01"] * 2))
    quarters.to_stata(path, write_index=False, convert_dates={"year": "tq"})
    assert_frames_match(tm.read_panel(path, **KEYS), quarters)
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(PanelError, match="Cannot read panel.dta as Stata"):
        tm.read_panel(path, **KEYS)


@pytest.mark.filterwarnings("error::DeprecationWarning")
def test_excel_with_titles_notes_and_other_sheets(tmp_path):
    pytest.importorskip("python_calamine")
    path = tmp_path / "panel.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["nothing"]}).to_excel(book, sheet_name="Cover")
        CLEAN.to_excel(book, sheet_name="Data", index=False, startrow=3, startcol=1, na_rep="..")
        book.sheets["Data"]["A1"], book.sheets["Data"]["B11"] = "Title", "Source: ours"
    assert_frames_match(tm.read_panel(path, **KEYS))
    with pd.ExcelWriter(path, mode="a") as book:
        CLEAN[:2].to_excel(book, sheet_name="Old", index=False)
    with pytest.raises(PanelError, match="'Data', 'Old'.*sheet="):
        tm.read_panel(path, **KEYS)
    assert_frames_match(tm.read_panel(path, **KEYS, sheet="Old"), CLEAN[:2])


def test_parquet_and_r(tmp_path):
    pytest.importorskip("pyarrow")
    rdata = pytest.importorskip("rdata")
    CLEAN.set_index(["country", "year"]).to_parquet(tmp_path / "panel.parquet")
    object_frame = CLEAN.astype({"country": object}).set_axis(CLEAN.columns.astype(object), axis=1)
    rdata.write_rds(tmp_path / "panel.rds", object_frame)
    rdata.write_rda(tmp_path / "panel.RData", {"other": np.arange(3.0), "panel": object_frame})
    for name in ("panel.parquet", "panel.rds", "panel.RData"):
        assert_frames_match(tm.read_panel(tmp_path / name, **KEYS))
