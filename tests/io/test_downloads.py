"""Files as agencies and other programs write them."""

import csv
import datetime
import io
import re

import numpy as np
import pandas as pd
import pytest

import tsmsm_econ as tm
from tests.io.test_misreads import read_content
from tests.support import assert_close
from tsmsm_econ.exceptions import PanelError
from tsmsm_econ.panel.index import Panel


def read_wide(headers):
    values = ",".join(str(i + 0.5) for i in range(len(headers.split("|"))))
    return read_content(
        'country,"{}"\nA,{}\n'.format(headers.replace("|", '","'), values), wide=True
    )


def read_column(*cells, **options):
    rows = "".join(f"A;{2000 + i};{cell};1\n" for i, cell in enumerate(cells))
    return read_content("country;year;x;z\n" + rows, **options)["x"]


@pytest.mark.parametrize(
    ("headers", "step"),
    [
        ("2004Q4 [YR2004Q4]|2005Q1 [YR2005Q1]|2005Q2 [YR2005Q2]", "1 quarter"),
        ("2004 Q4|2005 Q1|2005 Q2", "1 quarter"),
        ("Q4 2004|Q1 2005|Q2 2005", "1 quarter"),
        ("q4_2004|q1_2005|q2_2005", "1 quarter"),
        ("4Q2004|1Q2005|2Q2005", "1 quarter"),
        ("X2004.Q4|X2005.Q1|X2005.Q2", "1 quarter"),
        ("2004-S2|2005-S1|2005-S2", "2 quarters"),
        ("2004-M12|2005-M01|2005-M02", "1 month"),
        ("M12-2004|M01-2005|M02-2005", "1 month"),
        ("Dec 2004|Jan 2005|Feb 2005", "1 month"),
        ("December-2004|January-2005|February-2005", "1 month"),
        ("dec2004|jan2005|feb2005", "1 month"),
        ("2004 DEC|2005 JAN|2005 FEB", "1 month"),
        ("12/2004|01/2005|02/2005", "1 month"),
        ("200412|200501|200502", "1 month"),
        ("X2004.12.31|X2005.01.31|X2005.02.28", "1 month"),
        ("31.12.2004|31.01.2005|28.02.2005", "1 month"),
        ("12/31/2004|1/31/2005|2/28/2005", "1 month"),
        ("31-Dec-2004|31-Jan-2005|28-Feb-2005", "1 month"),
        ("2005-W51|2005-W52|2006-W01", "1 week"),
        ("2004M12D31|2005M01D01|2005M01D02", "1 day"),
        ("1950\u20131960|1960\u20131970|1970\u20131980", "10 years"),
        ("1998/99|1999/00|2000/01", "1 year"),
        ("2009-10|2010-11|2011-12", "1 year"),
        ("2004|2005*|2006 (p)", "1"),
        ("2004.0|2005.0|2006.0", "1"),
    ],
)
def test_periods_across_the_columns(headers, step):
    actual = read_wide(headers)
    panel = Panel.from_frame(actual, "country", "year")
    assert (list(actual["value"]), list(panel.order)) == ([0.5, 1.5, 2.5], [0, 1, 2])
    assert (list(panel.period), panel.period_description) == ([0, 1, 2], step)


@pytest.mark.parametrize(
    ("headers", "names"),
    [
        ("V2004|V2005|Y2004|Y2005", ["V", "Y"]),
        ("co22004|co22005|pm102004|pm102005", ["co2", "pm10"]),
        ("m1_2004|m1_2005|m2_2004|m2_2005", ["m1", "m2"]),
        ("mar2004|mar2005|div2004|div2005", ["mar", "div"]),
        ("2004_gdp|2005_gdp|2004_pop|2005_pop", ["gdp", "pop"]),
        ("gdp (2004)|gdp (2005)|pop-2004|pop-2005", ["gdp", "pop"]),
        ("x Q4-2004|x Q1-2005|usd2015_Q4 2004|usd2015_Q1 2005", ["x", "usd2015"]),
    ],
)
def test_variables_keep_their_names(headers, names):
    assert read_wide(headers).iloc[:, 2:].to_dict("list") == {
        names[0]: [0.5, 1.5],
        names[1]: [2.5, 3.5],
    }


def test_a_name_that_only_mentions_years_is_no_period():
    actual = read_wide("2010 census|change 2004-2005|2004|2005")
    assert actual.iloc[1].to_dict() == {
        **{"country": "A", "year": 2005, "value": 3.5},
        **{"2010 census": 0.5, "change 2004-2005": 1.5},
    }
    with pytest.raises(PanelError, match="'1990-1995'"):
        read_wide("1990-1995|1995-2005")


def test_years_and_dates_across_a_spreadsheet(tmp_path):
    pytest.importorskip("python_calamine")
    for times in ([2004, 2005], [datetime.datetime(2004, month, 1) for month in (3, 4)]):
        table = pd.DataFrame([["A", 1.5, 2.5]], columns=["country", *times])
        table.to_excel(tmp_path / "p.xlsx", index=False)
        actual = read_content((tmp_path / "p.xlsx").read_bytes(), wide=True)
        assert (list(actual["year"]), list(actual["value"])) == (times, [1.5, 2.5])


@pytest.mark.parametrize(
    ("extra", "write"),
    [
        ("Remarks", lambda i, j: f"see {i}.{j}"),
        ("Series ID", lambda i, j: f"S{i}{j}"),
        ("Footnote", lambda i, j: "revised" * (i == j)),
        ("Last actual", lambda i, j: 2003 + (i + j) % 2),
    ],
)
def test_a_column_that_differs_by_entity_names_no_indicator(extra, write):
    series = [("Debt", "euro"), ("Debt", "share"), ("Tax", "share")]
    rows = [
        [f"c{i}", *about, write(i, j), 10 * j + i]
        for i in range(3)
        for j, about in enumerate(series)
    ]
    table = pd.DataFrame(rows, columns=["country", "Subject", "Unit", extra, "2004"])
    actual = read_content(table.to_csv(index=False), wide=True)
    skipped = pd.read_csv(io.StringIO(actual.attrs["skipped_columns"]), keep_default_na=False)
    assert skipped.to_dict("list") == table.drop(columns="2004").to_dict("list")
    expected = {" ".join(s): [10 * j, 10 * j + 1, 10 * j + 2] for j, s in enumerate(series)}
    assert actual.iloc[:, 2:].to_dict("list") == expected
    assert list(read_content(table[::3].to_csv(index=False), wide=True)["value"]) == [0, 1, 2]


def test_entities_that_lack_an_indicator_do_not_merge_it_with_another():
    text = "country,Item,Unit,2004\nA,Oil,t,1\nA,Cars,n,2\nB,Gas,t,3\nB,Cars,n,4\n"
    for name in ("Item", "Source"):
        actual = read_content(text.replace("Item", name), wide=True)
        assert_close(actual[["Oil", "Cars", "Gas"]], [[1, 2, np.nan], [np.nan, 4, 3]])


@pytest.mark.parametrize("sep", ",;\t")
@pytest.mark.parametrize("position", range(4))
def test_quoted_line_breaks_are_read_as_pandas_writes_them(sep, position):
    notes = ["Flat 2, 3 High St,\n4th floor, Ely, CB7 4,\nUK", "1,250 jobs\r\n2,300 homes; 4, 5"]
    notes += [
        'a "b"\n\n1, 2, 3, 4',
        "1. a, b, c\n2. a, b, c\n3. a, b, c\n4. a, b, c",
        "1 2," * 40_000,
    ]
    frame = pd.DataFrame({"country": "A", "year": range(2000, 2005), "GDP,\n2015 $": 1.5})
    frame.insert(position, "note", notes)
    limit, actual = csv.field_size_limit(), read_content(frame.to_csv(index=False, sep=sep))
    assert list(actual["note"]) == [note.replace("\r", "") for note in notes]
    assert list(actual["GDP, 2015 $"]) == [1.5] * 5
    assert csv.field_size_limit() == limit


def test_a_stray_quote_is_rejected_where_commas_have_spaces():
    with pytest.raises(PanelError, match="quotation mark.*line 2"):
        read_content('country, year, x\nA, 2000, "\nA, 2001, "\nA, 2002, 3\n')


def test_flags_get_a_column_and_units_stay():
    cells = ["1.5 bdiu", ":@C", ": @N", "2.5 e|C", "3.5 (p)", ": m", "4.5 @C", "5.5"]
    actual = read_content("country;year;x;x_flag\n" + "".join(f"A;1;{cell};1\n" for cell in cells))
    assert_close(actual["x"], [1.5, np.nan, np.nan, 2.5, 3.5, np.nan, 4.5, 5.5])
    assert list(actual["x_flag_"].fillna("")) == ["bdiu", "@C", "@N", "e|C", "(p)", "m", "@C", ""]
    actual = read_content(
        "a,geo\\time\t2004 \t2005 \nA,AT\t1.5 mx\t: e|C\n", entity="geo", wide=True
    )
    assert_close(actual["value"], [1.5, np.nan])
    assert list(actual["value_flag"]) == ["mx", "e|C"]
    for cells in (["12 m", "15 m"], ["5 min", "9 mi"], ["01", "02", "03", "2A"]):
        assert list(read_column(*cells)) == cells


@pytest.mark.parametrize(
    ("cells", "last", "message"),
    [
        (["3", "0", "None"], np.nan, "'x': {'None': None}"),
        (["found", "lost", "Missing"], np.nan, "'Missing'.*is read as missing"),
        (["20", "40", "65-"], -65, "'x': {'65-': -65}"),
    ],
)
def test_a_doubtful_cell_is_named(cells, last, message):
    np.testing.assert_equal(read_column(*cells)[2], last)
    assert re.search(message, str(read_column(*cells).attrs))
    assert read_column(*cells, na_values=cells[2]).isna().tolist() == [False, False, True]


@pytest.mark.parametrize("cell", ["2004-", "(2004)", "<1970"])
def test_text_among_numbers_stays_text(cell):
    assert list(read_column("1971", "1980", cell)) == ["1971", "1980", cell]
    assert_close(read_column("1971", "1980", cell, na_values=cell), [1971, 1980, np.nan])


def test_words_that_are_answers_stay():
    for cells in (["PEG", "NONE"], ["Phrae", "Nan"], ["+", "-"], ["K", "Na"]):
        assert list(read_column(*cells)) == cells
    assert read_column("PEG", "NULL", "NaN", "-").isna().sum() == 3


@pytest.mark.parametrize("name", ["PAR1_score", "RDX", "$FL2"])
def test_a_first_header_is_no_formats_signature(name):
    assert read_content(f"{name},country,year\n7,A,2000\n")[name][0] == 7


@pytest.mark.parametrize(
    "form",
    [
        "WKYR10",
        "QYR6",
        "ADATE10",
        "YYQR8.",
        "YYMMN6.",
        "MMYYS7.",
        "YYMON7.",
        "WORDDATE18.",
        "DTDATE9.",
        "MONTH2.",
    ],
)
def test_spss_and_sas_dates_under_any_format(form, tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    dates, is_sas = [datetime.datetime(1955, 4, 1), datetime.datetime(2031, 7, 1)], "." in form
    origin = datetime.datetime(1960, 1, 1) if is_sas else datetime.datetime(1582, 10, 14)
    unit = 1 if is_sas and not form.startswith("DT") else 86_400
    counts = [float((date - origin).days * unit) for date in dates]
    frame = pd.DataFrame({"country": 1.0, "year": counts, "start": [counts[0], np.nan], "n": 3.0})
    formats = {"year": form, "start": form, "n": "MONTH3." if is_sas else "MONTH3"}
    write = pyreadstat.write_xport if is_sas else pyreadstat.write_sav
    write(frame, str(tmp_path / "p"), variable_format=formats)
    actual = tm.read_panel(tmp_path / "p", entity="country", time="year")
    assert (list(actual["year"]), list(actual["start"])) == (dates, [dates[0], pd.NaT])
    assert list(actual["n"]) == [3, 3]


def test_stata_years_are_numbers_and_its_other_dates_are_dates():
    dates = pd.to_datetime(["1987-01-01", None])
    frame = pd.DataFrame({"country": 1, "year": [1990, 1991], "left": dates, "day": dates})
    stream = io.BytesIO()
    frame.to_stata(
        stream, convert_dates={"left": "ty", "day": "td"}, write_index=False, version=118
    )
    actual = read_content(stream.getvalue())
    assert_close(actual["left"], [1987, np.nan])
    assert list(actual["day"]) == list(dates)


def write_stata(frame, **options):
    frame.to_stata(stream := io.BytesIO(), write_index=False, version=118, **options)
    return stream.getvalue()


@pytest.mark.parametrize("form", ["tc", "td", "tw", "tm", "tq", "th"])
def test_stata_dates_are_typed_by_their_format(form):
    dates = pd.to_datetime(["1887-12-30 05:00", "2031-08-17 23:59", None])
    frame = pd.DataFrame({"country": 1, "year": [1, 2, 3], "day": dates, "empty": dates[[2] * 3]})
    content = write_stata(frame, convert_dates={"day": form, "empty": form})
    actual = read_content(content)
    assert list(actual["day"]) == list(pd.read_stata(io.BytesIO(content))["day"])
    assert actual["empty"].dtype.kind == "M"


def test_one_stata_column_does_not_spoil_the_others(tmp_path):
    frame = pd.DataFrame({"country": [1, 2], "year": 2001, "answer": [8, 9], "visit": 1.7e15})
    pytest.importorskip("pyreadstat").write_dta(
        frame,
        str(tmp_path / "p.dta"),
        variable_value_labels={"country": {1: "A", 2: "B"}, "answer": {8: "none", 9: "none"}},
        variable_format={"visit": "%td"},
    )
    actual = read_content((tmp_path / "p.dta").read_bytes())
    assert actual.iloc[1].tolist() == ["B", 2001, 9, 1.7e15]
    assert actual["answer"].dtype == "category"
    assert [note.split()[0] for note in actual.attrs["notes"]] == ["'answer'", "'visit'"]


@pytest.mark.parametrize(
    ("labels", "periods"),
    [
        (["Apr 2001", "Feb 2001", "Mar 2001"], [2, 0, 1]),
        (["2001", "2002", "2004"], [0, 1, 3]),
        (["first wave", "second wave", "third wave"], [0, 1, 2]),
    ],
)
def test_labels_that_spell_times_give_the_periods(labels, periods):
    frame = pd.DataFrame({"country": 1, "year": [1, 2, 3]})
    actual = read_content(write_stata(frame, value_labels={"year": dict(enumerate(labels, 1))}))
    panel = Panel.from_frame(actual, "country", "year")
    assert list(panel.period[np.argsort(panel.order)]) == periods
