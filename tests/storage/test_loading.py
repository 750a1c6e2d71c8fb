"""Every saved result loads, and invalid archives are rejected before memory is allocated."""

import contextlib
import datetime
import decimal
import io
import json
import uuid
import zipfile

import dateutil.tz
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import tsmsm_econ as tm
from tests.storage.test_storage import FIXTURES, rewrite_member
from tests.support import assert_close, make_factor_free_panel, make_unweighted_msm
from tsmsm_econ.exceptions import TsmsmError
from tsmsm_econ.msm import schema
from tsmsm_econ.storage.archive import decode

DATA, DAYS = make_factor_free_panel(8, 8), pd.date_range("2021-03-24", periods=8)
ZONES = [
    "Europe/Berlin",
    "dateutil/Europe/Berlin",
    "UTC",
    dateutil.tz.tzutc(),
    datetime.timezone(datetime.timedelta(hours=-3)),
]


def generate_localized_times():
    for zone in ZONES:
        with contextlib.suppress(AttributeError):  # Old pandas cannot read dateutil's slim zones.
            yield DAYS.tz_localize(zone)


TIMES = [
    *generate_localized_times(),
    *(
        pd.period_range("2001", periods=8, freq=frequency)
        for frequency in ("Y", "Q-MAR", "2M", "W", "min")
    ),
    DAYS.as_unit("s"),
    pd.Index(DAYS.date),
    DAYS - DAYS[0],
    pd.Index(np.arange(8, dtype=np.int8)),
]
LABELS = [
    *TIMES,
    pd.interval_range(0, 8),
    pd.Index([uuid.UUID(int=i) for i in range(8)]),
    pd.Index([decimal.Decimal(i) / 7 for i in range(8)]),
    pd.Index([bytes([i + 250 - 8]) for i in range(8)]),
    pd.Index([datetime.time(i) for i in range(8)]),
    pd.Index(np.arange(8, dtype=np.uint64) + np.uint64(2**63)),
    pd.Index(list("abcdefgh"), dtype="string"),
    pd.Index(pd.array(range(8), "Int16")),
    pd.CategoricalIndex(list("hgfedcba"), ordered=True),
]


@settings(max_examples=60, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(*(st.integers(0, len(result) - 1) for result in (LABELS, TIMES, LABELS)))
def test_any_result_saves_and_loads(tmp_path, entity, time, group):
    data = DATA.assign(
        id=LABELS[entity][DATA["id"]], t=TIMES[time][DATA["t"]], g=LABELS[group][DATA["id"] // 4]
    )
    fit = make_unweighted_msm(data, "y ~ a + a:x + lag(a)").fit(reps=3, seed=0)
    fit.save(tmp_path / "fit")
    again = tm.load(tmp_path / "fit")
    for by in ("entity", "time", "g"):
        actual, expected = (result.ate(by=by).std_err for result in (again, fit))
        assert list(actual.index) == list(expected.index)
        assert_close(actual, expected)


@pytest.mark.parametrize(
    ("old", "new"), [("A-DEC", "Y-DEC"), ("2A-JUN", "2Y-JUN"), ("H", "h"), ("15T", "15min")]
)
def test_periods_load_as_any_pandas_spelled_them(old, new):
    expected = pd.Period(ordinal=30, freq=new)
    for name in (old, new):
        assert decode({"period": [30, name]}, {}) == expected


def test_a_zone_that_was_saved_as_a_path_loads():
    saved = {"timestamp": ["2021-07-01T00:00:00+02:00", "tzfile('/x/zoneinfo/Europe/Berlin')"]}
    assert str(decode(saved, {}).tz) == "Europe/Berlin"


def test_what_would_not_load_is_not_written(tmp_path, monkeypatch):
    monkeypatch.setattr(schema._INFO, "_record_type", lambda renamed: None)
    with pytest.raises(TsmsmError, match="was not saved"):
        make_unweighted_msm(DATA, "y ~ a").fit(reps=0).save(tmp_path / "fit")
    assert not list(tmp_path.iterdir())


def to_npy(array):
    np.save(stream := io.BytesIO(), array)
    return stream.getvalue()


def test_sizes_and_shapes_are_checked(tmp_path):
    path, fit = tmp_path / "fit", make_unweighted_msm(DATA, "y ~ a").fit(reps=3)
    np.lib.format.write_array_header_1_0(
        claim := io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": (10**11,)}
    )
    fit.save(path)
    rewrite_member(path, "0.npy", lambda _: claim.getvalue())
    with pytest.raises(TsmsmError, match="size that it claims"):
        tm.load(path)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("manifest.json", b" " * 2**25)
    with pytest.raises(TsmsmError, match="manifest unpacks to 32 MB, and the limit"):
        tm.load(path)
    fit.save(path)
    with zipfile.ZipFile(path) as archive:
        arrays = {n: np.load(io.BytesIO(archive.read(n))) for n in archive.namelist() if "npy" in n}
    for name in (name for name, array in arrays.items() if array.size):
        fit.save(path)
        rewrite_member(path, name, lambda _, name=name: to_npy(arrays[name][:-1]))
        with pytest.raises(TsmsmError, match="damaged"):
            tm.load(path)


def check_edited_archive(seed, directory):
    """Change one value or array of a fixture. It is rejected, or gives effects or a clear error."""
    rng, files = np.random.default_rng(seed), sorted(FIXTURES.glob("*.tsmsm"))
    (path := directory / "edited").write_bytes(files[seed % len(files)].read_bytes())

    def edit_tree(text):
        node = tree = json.loads(text)
        while True:
            key = (
                "contents"
                if node is tree
                else rng.choice(list(node))
                if isinstance(node, dict)
                else rng.integers(len(node))
            )
            if not (isinstance(node[key], dict | list) and node[key]) or rng.random() < 0.05:
                node[key] = [None, -1, 0, 10**12, "x", [], 1e300, True][rng.integers(8)]
                return json.dumps(tree)
            node = node[key]

    def edit_array(raw):
        array = np.load(io.BytesIO(raw))
        changes = [
            array[1:],
            array.T,
            array.astype(float) * 1e9,
            array[::-1],
            array.astype(np.int64) - 7,
        ]
        return to_npy(changes[rng.integers(len(changes))])

    with zipfile.ZipFile(path) as archive, np.errstate(all="ignore"):
        name = rng.choice(archive.namelist()[1:]) if seed % 2 else "manifest.json"
    with np.errstate(all="ignore"):
        rewrite_member(path, name, edit_array if seed % 2 else edit_tree)
        try:
            return tm.load(path)
        except TsmsmError:
            return None


def is_rejected(seed, directory):
    """Return whether an edited archive is rejected. One that loads must give a summary."""
    if (results := check_edited_archive(seed, directory)) is not None:
        with np.errstate(all="ignore"):
            assert results.params.index[0] in results.summary().as_text()
    return results is None


def test_an_edited_archive_is_rejected_or_loads(tmp_path):
    assert 50 < sum(is_rejected(seed, tmp_path) for seed in range(120)) < 90
