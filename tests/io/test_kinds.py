"""Each kind of input fault, over all its members: formats, options, periods and aggregates."""

import io
import tarfile

import numpy as np
import pandas as pd
import pytest

import tsmsm_econ as tm
from tests.io.test_files import KEYS
from tests.io.test_misreads import read_content
from tests.support import ROOT, assert_close
from tsmsm_econ.exceptions import DataWarning, PanelError
from tsmsm_econ.panel.periods import to_periods

pyreadstat = pytest.importorskip("pyreadstat")
rdata = pytest.importorskip("rdata")
openpyxl = pytest.importorskip("openpyxl")

PANEL = pd.DataFrame({"country": list("AABBCC"), "year": [2000, 2001] * 3, "y": np.arange(6) + 1.5})
WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "dta": lambda frame, path: frame.to_stata(path, write_index=False, version=117),
    "sav": lambda frame, path: pyreadstat.write_sav(frame, path),
    "xpt": lambda frame, path: pyreadstat.write_xport(frame, path),
    "rds": lambda frame, path: rdata.write_rds(path, frame),
}
OPTIONS = {"sep": (",", {"csv"}), "sheet": (None, {"xlsx", "rds"})}
OPTIONS["encoding"] = "utf-8", WRITERS.keys() - {"xlsx", "parquet"}


@pytest.fixture(params=WRITERS)
def write_and_read(request, tmp_path):
    def call(frame, **options):
        path = tmp_path / f"panel.{request.param}"
        WRITERS[request.param](frame.astype({"country": object}), path)
        return tm.read_panel(path, **KEYS, **options)

    call.suffix = request.param
    return call


@pytest.mark.parametrize("option", OPTIONS)
def test_an_option_is_honoured_or_refused_by_name(write_and_read, option):
    value, suffixes = OPTIONS[option]
    options = {option: value or {"xlsx": "Sheet1"}.get(write_and_read.suffix, "panel")}
    if write_and_read.suffix in suffixes:
        assert_close(write_and_read(PANEL, **options).y, PANEL.y)
    else:
        with pytest.raises(PanelError, match=f"{option}= does not apply"):
            write_and_read(PANEL, **options)


def test_options_on_values_reach_every_format(write_and_read):
    frame = PANEL.assign(x=[f"1,00{i}" for i in range(6)], y=[-9, 1, 2, 3, 4, 5])
    frame = frame.assign(year=["01/02/2000", "01/03/2000"] * 3).astype(
        {"x": object, "year": object}
    )
    actual = write_and_read(frame, decimal=",", dayfirst=True, na_values=[-9])
    assert_close(actual.x, 1 + np.arange(6) / 1000)
    assert (actual.year[1].month, actual.y.isna().sum()) == (3, 1)


@pytest.mark.parametrize(
    ("name", "method"), [("Total", "sum"), ("Grand Total", "sum"), ("Average", "mean")]
)
def test_a_total_is_skipped_in_every_format(write_and_read, name, method):
    total = PANEL.groupby("year", as_index=False).y.agg(method).assign(country=name)
    actual = write_and_read(pd.concat([total, PANEL], ignore_index=True)[PANEL.columns])
    assert_close(actual.y, PANEL.y)
    assert len(actual.attrs["skipped"]) == 2


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("country,2000,2001\nA,1,2\nB,3,4\nTOTAL,4,6\n", {"wide": True}),
        ("country,year,value\nA,2000,1\nA,2001,2\nA Total,,3\nB,2000,3\nB,2001,4\nB,Total,7\n", {}),
        (
            "name,country,year,value\nRich,,2000,9\nAa,A,2000,1\nAa,A,2001,2\nBb,B,2000,3\nBb,B,2001,4\n",
            {},
        ),
    ],
)
def test_rows_that_are_no_entitys_are_skipped(text, options):
    actual = read_content(text, **options)
    assert actual.value.tolist() == [1, 2, 3, 4]
    assert actual.attrs["skipped"]


@pytest.mark.parametrize("name", ["World", "WLD", "EU27_2020", "High income", "Total", "Kingdom"])
def test_other_aggregates_are_named(name):
    rows = [
        f"{entity},{year},{1 + i}" for i, entity in enumerate("ABCDEF") for year in (2000, 2001)
    ]
    value = 21 if name == "Kingdom" else 100
    with pytest.warns(DataWarning, match=name):
        read_content(
            "\n".join(["country,year,y", *rows, f"{name},2000,{value}", f"{name},2001,{value}", ""])
        )


@pytest.mark.parametrize(
    "cell", ["=1+1", "#NAME?", "#REF!", "#DIV/0!", "#VALUE!", "#NUM!", "#####"]
)
def test_a_lost_value_is_reported(cell, tmp_path):
    book = openpyxl.Workbook()
    sheet = book.create_sheet("Data", 0)
    for row in [["country", "year", "y"], ["A", 2000, 1.5], ["A", 2001, cell]]:
        sheet.append(row)
    book["Sheet"]["BZ1048576"].number_format = "0.0"
    book.save(tmp_path / "panel.xlsx")
    with pytest.warns(DataWarning, match="'y', line 3"):
        assert_close(tm.read_panel(tmp_path / "panel.xlsx", **KEYS).y, [1.5, np.nan])


def test_old_stata_files_are_decoded_by_column():
    names = {"country": "São Paulo".encode(), "note": "Тверь Москва".encode("cp1251")}
    placeholders = {
        column: letter * len(raw) for (column, raw), letter in zip(names.items(), "YZ", strict=True)
    }
    PANEL[:2].assign(**placeholders).to_stata(stream := io.BytesIO(), version=117)
    content = stream.getvalue()
    for column, raw in names.items():
        content = content.replace(placeholders[column].encode(), raw)
    with pytest.warns(DataWarning, match="cp1251"):
        actual = read_content(content)
    assert (actual.country[0], actual.note[0]) == ("São Paulo", "Тверь Москва")


@pytest.mark.parametrize("compression", ["", "gz", "bz2", "xz", "zst"])
def test_tar_archives(compression, tmp_path):
    with tarfile.open(tmp_path / "archive", f"w:{compression}") as archive:
        archive.add(ROOT / "tests/fixtures/panels.csv", "data/panels.csv")
    assert "panel" in tm.read_panel(tmp_path / "archive", entity="id", time="t")


def test_a_parquet_directory(tmp_path):
    with pytest.raises(PanelError, match="directory"):
        tm.read_panel(tmp_path, **KEYS)
    PANEL.to_parquet(tmp_path / "parts", partition_cols=["year"])
    actual = tm.read_panel(tmp_path / "parts", **KEYS).sort_values(["country", "year"])
    assert_close(actual.y, PANEL.y)


@pytest.mark.parametrize(
    "form", ["{0} [YR{0}]", "x{0}_yr{0}", "X{0}..YR{0}.", "_{0}__YR{0}_", "YR{0}"]
)
def test_the_world_banks_headers_after_other_programs(form):
    text = f"country,series,{form.format(2000)},{form.format(2001)}\nA,GDP,1,2\n"
    assert read_content(text, wide=True)[["year", "GDP"]].to_numpy().tolist() == [
        [2000, 1],
        [2001, 2],
    ]


@pytest.mark.parametrize("headers", ["2020-W99,2020-W53,2021-W01", "2020,2020-Q1,2020-Q2"])
def test_periods_of_another_frequency_are_skipped(headers):
    with pytest.warns(DataWarning, match="frequency"):
        assert read_content(f"country,{headers}\nA,9,1,2\n", wide=True).value.tolist() == [1, 2]


MONTHS = pd.date_range("2009-11-01", periods=9, freq="MS")


@pytest.mark.parametrize(
    "labels",
    [
        [42009, 12010, 22010, 32010, 42010, 12011],
        MONTHS.strftime("%m%Y").astype(int),
        *((MONTHS - pd.Timestamp(origin)).days for origin in ("1899-12-30", "1960", "1970")),
        (MONTHS - pd.Timestamp("1899-12-31")).days,
    ],
)
def test_numbers_that_are_dates_are_consecutive(labels):
    assert to_periods(pd.Index(labels), "t")[0].tolist() == list(range(len(labels)))


@pytest.mark.parametrize(
    "labels",
    [
        [-6, -4, 0, 2],
        [-3.0, -2.0, 0.0, 1.0],
        ["rel::-3", "rel::-2", "rel::0", "rel::1"],
        [f"C(rel, contr.treatment(base=-1))[T.{time}.0]" for time in (-3, -2, 0, 1)],
        ["Tm3", "Tm2", "Tp0", "Tp1"],
        ["lead3", "lead2", "lag0", "lag1"],
        ["F3event", "F2event", "L0event", "L1event"],
    ],
)
def test_other_packages_event_times(labels):
    def bound(index):
        cov = pd.DataFrame(0.01 * np.eye(4), index, index)
        return tm.honest_bounds(
            pd.Series([0.1, -0.1, 1, 1.2], index), cov, bounds=1
        ).summary_frame()

    assert_close(bound(labels), bound([-3, -2, 0, 1]))
