"""Each row and value of a file is in the frame, or is reported."""

import bz2
import datetime
import io
import lzma
import re
import tracemalloc
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import tsmsm_econ as tm
from tests.dgp.warning_cases import make_rds
from tests.io.test_files import CLEAN, KEYS, TEXT, assert_frames_match
from tests.support import ROOT, assert_close, make_factor_free_panel, make_unweighted_msm
from tsmsm_econ.exceptions import DataWarning, PanelError

HEAD = "country,year,gdp,note\n"
ROWS = [f"c{i // 20},{2000 + i % 20},{i}.5,ok\n" for i in range(600)]


def read_content(content, **options):
    raw = content if isinstance(content, bytes) else content.encode()
    return tm.read_panel(io.BytesIO(raw), **KEYS | options)


def replace_lines(**lines):
    return HEAD + "".join(lines.get(f"_{i + 2}", row) for i, row in enumerate(ROWS))


@pytest.mark.parametrize(
    "lines",
    [
        {"_300": 'A,2000,1,"open\n'},
        {"_300": '"A,2000,1,open\n'},
        {"_300": 'A,"2000,1,open\n', "_400": 'B,2000",1,shut\n'},
        {"_300": 'A,2000,1,"\n', "_301": 'A,2001,1,"\n'},
        {"_300": 'A,2000,1,"open\n', "_301": 'A,2001,1",\n'},
        {"_300": '",2000,1,x\n', "_301": '",2001,1,x\n'},
    ],
)
def test_a_quote_that_swallows_rows_is_rejected_with_its_line(lines):
    with pytest.raises(PanelError, match="quotation mark.*line 300"):
        read_content(replace_lines(**lines))


def test_a_note_over_several_lines_is_one_value():
    assert (
        read_content(replace_lines(_9='A,2000,1,"one, two\nthree, 4"\n'))["note"][7]
        == "one, two\nthree, 4"
    )


@pytest.mark.parametrize(("last", "value"), [("3e-3", 0.003), ("aut", "aut"), ("(4)", -4)])
def test_a_last_row_is_no_footnote(last, value):
    assert read_content(f"country,year,x\nA,2000,1\nB,2001,{last}\n")["x"][1] == value


def test_one_column_does_not_silently_decide_anothers_format():
    mixed = read_content('country,year,x,z,w\nA,2000,7.123,"1,2",0.5\n')
    assert mixed["x"][0] == 7.123
    assert "'z' is read with decimal commas" in mixed.attrs["notes"][0]
    assert read_content('country,year,x,z\nA,2000,7.123,"1,2"\n')["x"][0] == 7.123
    (note,) = read_content("country;year;x;z\nA;2000;7.123;1,2\n").attrs["notes"]
    assert re.match("'7.123'.*read as thousands", note)


def test_colons_flags_and_long_integers():
    assert_close(read_content("country,year,x\nA,1,1 234\nA,2,:\n")["x"], [1234, np.nan])
    assert_close(
        read_content("country,year,x\nA,1,12.3 p\nA,2,: c\nA,3,4 be\n")["x"], [12.3, np.nan, 4]
    )
    assert read_content(f"country,year,x\nA,1,{10**17 + 1}\nA,2,\n")["x"][0] == 10**17 + 1


def test_missing_codes_are_recorded_until_they_are_declared(tmp_path):
    data = CLEAN.assign(polity=np.int8([-66, 10, -10, -88]))
    labels = {"polity": {-66: "interruption", -88: "transition"}}
    data.to_stata(tmp_path / "p.dta", write_index=False, version=118, value_labels=labels)
    for content in (data.to_csv(index=False), (tmp_path / "p.dta").read_bytes()):
        assert read_content(content).attrs["suspect_values"] == {"polity": {"-88": -88, "-66": -66}}
        for codes in ([-66, -88], {"polity": ["-66", -88.0]}):
            assert_close(
                read_content(content, na_values=codes)["polity"], [np.nan, 10, -10, np.nan]
            )
    with pytest.raises(PanelError, match="Did you mean 'gdp'"):
        read_content(TEXT, na_values={"gpd": 0})


@pytest.mark.parametrize("code", ["-66", "none"])
def test_a_model_rejects_only_the_column_with_undeclared_codes(code):
    frame = make_factor_free_panel(20, 6).assign(score=lambda d: (d.id * d.t % 21 - 10).astype(str))
    frame.loc[:4, "score"] = code
    content = frame.to_csv(index=False)

    def count_rows(data, formula="y ~ a + score"):
        return make_unweighted_msm(data, formula).fit(reps=0).nobs

    data = read_content(content, entity="id", time="t")
    for formula in ("y ~ a + score", "score ~ a", "y ~ a + C(lag(score) > 0)"):
        with pytest.raises(PanelError, match=f"'score' holds '?{code}.*na_values="):
            count_rows(data.query("t < 5").assign(z=1), formula)
    assert count_rows(data, "y ~ a + x") == 120
    assert count_rows(data.query("score >= -10")) == 115
    assert count_rows(read_content(content, entity="id", time="t", na_values=code)) == 115
    kept_count = 115 if code == "none" else 120
    assert count_rows(data, "y ~ a + C(score)") == kept_count
    for na_values in ([], {"score": []}):
        assert (
            count_rows(read_content(content, entity="id", time="t", na_values=na_values))
            == kept_count
        )


def test_missing_codes_are_rejected_in_a_renamed_column_and_a_treatment():
    frame = make_factor_free_panel(20, 6).assign(score=lambda d: d.x.where(d.t > 0, -999))
    data = read_content(frame.to_csv(index=False), entity="id", time="t")
    with pytest.raises(PanelError, match="'a' holds -999"):
        renamed = data.drop(columns="a").rename(columns={"score": "a"})
        make_unweighted_msm(renamed, "y ~ x", treatment_type="continuous")


def make_zip(**members):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        for name, text in members.items():
            archive.writestr(f"{name}.csv", text)
    return stream.getvalue()


def test_packed_and_open_files():
    for content in (
        bz2.compress(TEXT.encode(), 3),
        lzma.compress(TEXT.encode()),
        make_zip(a=TEXT, Metadata_a="x"),
    ):
        assert_frames_match(read_content(content))
    assert_frames_match(tm.read_panel(io.StringIO(TEXT), **KEYS))
    with pytest.raises(PanelError, match="'a.csv', 'b.csv'.*sheet="):
        read_content(make_zip(a=TEXT, b=TEXT))
    assert_frames_match(read_content(make_zip(a="x", b=TEXT), sheet="b.csv"))


@pytest.mark.parametrize("sep", [" ", "\t", ","])
def test_the_row_names_of_write_table(sep):
    text = '"country" "year" "y"\n"1" "A" 2000 1.5\n"2" "A" 2001 2.5\n'.replace(" ", sep)
    assert read_content(text)[["country", "year", "y"]].to_numpy().tolist() == [
        ["A", 2000, 1.5],
        ["A", 2001, 2.5],
    ]


@pytest.mark.parametrize(
    ("name", "encoding"), [("Śląskie", "cp1250"), ("Москва", "cp1251"), ("São Tomé", "cp1252")]
)
def test_windows_code_pages_are_read_and_named(name, encoding):
    with pytest.warns(DataWarning, match=encoding):
        assert (
            read_content(f"country,year,x\n{name},2000,1\n".encode(encoding))["country"][0] == name
        )


def test_a_late_accent_is_never_read_in_silence():
    content = (replace_lines() + "".join(ROWS) * 30 + "España,2000,1,ok\n").encode("cp1252")
    with pytest.warns(DataWarning, match="Espa.a"):
        read_content(content)
    assert read_content(content, encoding="cp1252")["country"].iloc[-1] == "España"


@pytest.mark.parametrize("sep", ";\t| ")
def test_titles_do_not_decide_the_delimiter(sep):
    table = 'country,year\n"Korea, Rep.",2000\n'.replace("y,", f"y{sep}").replace('",', f'"{sep}')
    actual = read_content("GDP by country and year\nTable 1. Output, real\n" + table)
    assert actual.to_numpy().tolist() == [["Korea, Rep.", 2000]]


def test_rows_keep_their_order_and_lines_across_blocks(monkeypatch):
    whole = read_content(replace_lines())
    monkeypatch.setattr("tsmsm_econ.io.layout._CELLS_PER_BLOCK", 200)
    assert_frames_match(read_content(replace_lines()), whole)
    with pytest.raises(PanelError, match="Line 400 has no 'country'"):
        read_content(replace_lines(_400=",2000,1,ok\n"))


def test_spreadsheets_spss_and_sas(tmp_path):
    pyreadstat, _ = pytest.importorskip("pyreadstat"), pytest.importorskip("python_calamine")
    CLEAN.assign(gdp=[1.5, "(12.5)", 2, None]).to_excel(tmp_path / "p.xlsx", index=False)
    assert_close(tm.read_panel(tmp_path / "p.xlsx", **KEYS)["gdp"], [1.5, -12.5, 2, np.nan])
    data = CLEAN.astype({"country": object}).assign(regime=[1, 2, 9, 1])
    pyreadstat.write_sav(
        data,
        str(tmp_path / "p.sav"),
        variable_value_labels={"regime": {1: "royal", 2: "civilian"}},
        missing_ranges={"regime": [9]},
    )
    assert_frames_match(
        tm.read_panel(tmp_path / "p.sav", **KEYS),
        data.assign(regime=["royal", "civilian", np.nan, "royal"]),
    )
    pyreadstat.write_xport(data, str(tmp_path / "p.xpt"))
    assert_frames_match(tm.read_panel(tmp_path / "p.xpt", **KEYS), data)


def test_a_stray_cell_in_a_far_corner_is_rejected(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active["A1"] = book.active["XFD1048576"] = "x"
    book.save(tmp_path / "p.xlsx")
    with pytest.raises(PanelError, match="limit of 50,000,000 cells"):
        tm.read_panel(tmp_path / "p.xlsx", **KEYS)


def test_typed_files_keep_their_types(tmp_path):
    pytest.importorskip("pyarrow")
    data = CLEAN.assign(
        tags=[[1], [], [2, 3], None],
        code=["1.1", "1.10", "2", "2"],
        word=["NA", "none", " x", "-"],
        day=datetime.date(2001, 2, 3),
    )
    actual = read_content(data.to_parquet())
    assert_frames_match(actual.drop(columns="tags"), data.drop(columns="tags"))
    assert list(actual["tags"][2]) == [2, 3]


def make_r_file(values, **attributes):
    """An R data frame whose column z has attributes that rdata cannot write by itself."""
    return make_rds(CLEAN[["year"]].assign(country=[1, 1, 2, 2], z=0.0), values, attributes)


def test_r_classes_are_converted():
    whole = np.array([5 * 10**9, -1, np.iinfo(np.int64).min, 7])
    days = np.ma.masked_equal(np.int32([11323, 0, 11324, 11325]), 0)
    midnights = pd.date_range("2021-03-27", periods=4, tz="Europe/Berlin")
    seconds = np.array([time.timestamp() for time in midnights])
    ramp = np.arange(4.0)
    for values, attributes, expected in (
        (whole.view(float), {"class": ["integer64"]}, [5 * 10**9, -1, None, 7]),
        (ramp, {"class": ["ts"], "tsp": [2001.0, 2004, 1]}, ramp),
        (ramp, {"dim": np.int32([4, 1])}, ramp),
        (
            days,
            {"class": ["IDate", "Date"]},
            pd.to_datetime(["2001-01-01", None, "2001-01-02", "2001-01-03"]),
        ),
        (seconds, {"class": ["POSIXct"], "tzone": ["Europe/Berlin"]}, midnights.tz_localize(None)),
        (
            ramp,
            {"class": ["haven_labelled_spss", "haven_labelled"], "na_values": [2.0]},
            [0, 1, None, 3],
        ),
    ):
        actual = read_content(make_r_file(values, **attributes))["z"]
        assert [None if pd.isna(v) else v for v in actual] == [
            None if pd.isna(v) else v for v in expected
        ]


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/Los_Angeles", "Pacific/Auckland"])
def test_local_midnights_without_a_time_zone_keep_their_dates(zone):
    days = pd.date_range("2021-01-01", periods=4, freq="QS")
    seconds = np.array([time.timestamp() for time in days.tz_localize(zone)])
    actual = read_content(make_r_file(seconds, **{"class": ["POSIXct"]}))
    assert list(actual["z"]) == list(days)
    assert "rounded to midnight" in actual.attrs["notes"][0]
    hours = read_content(make_r_file(3600.0 * np.arange(4), **{"class": ["POSIXct"]}))
    assert list(hours["z"].dt.hour) == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("name", "shape", "first", "last"),
    [
        (
            "with_model.RData",
            (320, 6),
            {"id": 1, "year": 2001, "a": 0, "gdp": 5042510038, "bal": -1071896564, "y": -1.086909},
            {"id": 40, "year": 2008, "a": 1, "y": -1.647851},
        ),
        (
            "panel.ods",
            (6, 6),
            {"country": "Chile", "year": 2000, "gdp": 5074.9, "note": "stable growth"},
            {"country": "Peru", "year": 2002, "gdp": 2021.24, "population": 27100964},
        ),
    ],
)
def test_files_that_only_other_programs_write(name, shape, first, last):
    if not (path := ROOT.parent / "shared" / "cases" / "files" / name).exists():
        pytest.skip(f"{name} is not beside the checkout")
    if "R" in name:
        pytest.importorskip("rdata")
    actual = tm.read_panel(path, entity=next(iter(first)), time="year")
    assert actual.shape == shape
    for row, expected in ((0, first), (-1, last)):
        assert actual[list(expected)].iloc[row].to_dict() == pytest.approx(expected, abs=1e-6)


WORLD_BANK = (
    '"Data Source","World Development Indicators",\n\n'
    '"Country Name","Country Code","Indicator Name","Indicator Code","1960","1961",\n'
    '"Aruba","ABW","GDP","NY.GDP","","1.5",\n"Aruba","ABW","Pop","SP.POP","5","6",\n'
    '"Chad","TCD","Pop","SP.POP","","",\n'
)
EUROSTAT = "freq,unit,geo\\TIME_PERIOD\t2019 \t2020 \nA,PC,AT\t12.3 \t: \nA,EUR,AT\t1 \t2 \n"


@pytest.mark.parametrize(
    ("text", "entity", "expected"),
    [
        (
            WORLD_BANK,
            "Country Code",
            {
                "Country Code": ["ABW", "ABW", "TCD", "TCD"],
                "year": [1960, 1961] * 2,
                "Country Name": ["Aruba", "Aruba", "Chad", "Chad"],
                "GDP": [np.nan, 1.5, np.nan, np.nan],
                "Pop": [5, 6, np.nan, np.nan],
            },
        ),
        (
            EUROSTAT,
            "geo",
            {"geo": "AT", "year": [2019, 2020], "freq": "A", "PC": [12.3, np.nan], "EUR": [1, 2]},
        ),
        (
            "id,gdp_2001,gdp_2002,pop2002\n7,1,2,3\n",
            "id",
            {"id": 7, "year": [2001, 2002], "gdp": [1, 2], "pop": [np.nan, 3]},
        ),
        ("id,X2001,X2002\n7,1,2\n", "id", {"id": 7, "year": [2001, 2002], "value": [1, 2]}),
    ],
)
def test_years_across_the_columns(text, entity, expected):
    assert_frames_match(read_content(text, entity=entity, wide=True), pd.DataFrame(expected))
    with pytest.raises(PanelError, match="wide=True"):
        read_content(text, entity=entity)


def test_a_mistyped_time_gets_one_line():
    with pytest.raises(PanelError, match="^The file has no column 'yaer'. Did you mean 'year'.$"):
        read_content("country,year,a,b\n" + "A,2000,1990,1991\n" * 300, time="yaer")


def test_a_small_file_takes_little_memory(tmp_path):
    (tmp_path / "p.csv").write_text(replace_lines())
    tracemalloc.start()
    tm.read_panel(tmp_path / "p.csv", **KEYS)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**24


WORDS = st.text("abcéß xyz,;\"'#", min_size=1, max_size=6).map(lambda text: f"w{text}z")
COLUMNS = st.one_of(
    st.lists(values, min_size=6, max_size=6)
    for values in (
        st.floats(-1e30, 1e30) | st.just(np.nan),
        st.integers(-9999, 9999).map(lambda n: n / 1000),
        st.integers(-(2**31) + 100, 2**31 - 100),
        WORDS,
    )
)
WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "dta": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
}


@pytest.mark.parametrize("suffix", WRITERS)
@settings(max_examples=25, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(
    entities=st.lists(WORDS, min_size=6, max_size=6),
    columns=st.lists(COLUMNS, min_size=1, max_size=4),
)
def test_any_frame_reads_back(suffix, entities, columns, tmp_path):
    frame = pd.DataFrame(
        {"country": entities, "year": range(2000, 2006)}
        | {f"x{i}": c for i, c in enumerate(columns)}
    )
    WRITERS[suffix](frame, tmp_path / f"p.{suffix}")
    actual = tm.read_panel(tmp_path / f"p.{suffix}", **KEYS)
    pd.testing.assert_frame_equal(
        actual,
        frame,
        check_dtype=False,
        check_column_type=False,
        check_exact=False,
        rtol=1e-15,
        atol=0,
    )


def corrupt_bytes(rng, raw):
    """Insert, drop or replace a few bytes."""
    raw, pool = bytearray(raw), b'",;\t\n\r #.-()e:0\x00\xff\x85'
    for _ in range(rng.integers(1, 4)):
        at = rng.integers(len(raw))
        raw[at : at + rng.integers(3)] = bytes(
            pool[i] for i in rng.integers(len(pool), size=rng.integers(3))
        )
    return bytes(raw)


def check_damaged_text(seed):
    """Damage below the header gives a clear error, or every whole row in the frame or its attrs."""
    rng, sep = np.random.default_rng(seed), ",;\t"[seed % 3]
    body = corrupt_bytes(rng, "".join(ROWS[:6]).replace(",", sep).encode())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            actual = read_content(HEAD.replace(",", sep).encode() + body)
        except PanelError as error:
            assert "Cannot read the file as" not in str(error)
            return
    assert all(issubclass(warning.category, DataWarning) for warning in caught)
    whole = [line for line in body.splitlines() if line.count(sep.encode()) == 3 and b"200" in line]
    assert len(actual) + len(actual.attrs["skipped"]) >= len(whole)


def test_damaged_text_is_never_cut_short_in_silence():
    for seed in (*range(300), 664, 4589, 9201):
        check_damaged_text(seed)
