import io
import json
import os
import pickle
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import tsmsm_econ as tm
from tests.fixtures.cases import extract_saved_numbers
from tests.support import (
    LAGS,
    PROPENSITY,
    ROOT,
    assert_close,
    drop_random_rows,
    make_factor_free_panel,
    make_msm,
    make_panel,
    make_tensor_msm,
    make_unweighted_msm,
)
from tsmsm_econ.exceptions import FormulaError, SpecificationWarning
from tsmsm_econ.msm import schema

pytestmark = [
    pytest.mark.filterwarnings("ignore::tsmsm_econ.exceptions.SupportWarning"),
]
FIXTURES = ROOT / "tests" / "fixtures"
SAVED = json.loads((FIXTURES / "saved.json").read_text())


def relabel_panel(data):
    return data.assign(
        id="c" + data.id.astype(str),
        t=pd.period_range("2001Q1", periods=60, freq="Q")[data.t],
        region=pd.Categorical(data.id % 3).rename_categories(["z", "y", "x"]),
        size=(1 + data.id).astype("Int64"),
        note=pd.Series(np.where(data.id % 5, "u", None), data.index),
    )


FITS = {
    "tensor": lambda d: make_tensor_msm(d).fit(n_factors=1, heterogeneity="both", reps=10, seed=0),
    "blocks": lambda d: make_tensor_msm(d, structure="count").fit(
        rank=2, penalty=0.3, reps=10, seed=0, resample="time"
    ),
    "interactions": lambda d: make_msm(d, "y ~ a * lag(a) + lag(a, 2) + a:region + lag(y)").fit(
        cov_type="cluster"
    ),
    "cumulative": lambda d: make_unweighted_msm(d, "y ~ cum(a) + I(cum(a, 3) ** 2)").fit(
        reps=10, seed=0
    ),
    "logit": lambda d: make_msm(
        d, "I(y > 2) ~ cum(a, 3) + TimeEffects", family=sm.families.Binomial()
    ).fit(cov_type="cluster"),
    "periods": lambda d: make_msm(
        d,
        LAGS + " + a:size + a:region",
        propensity=tm.IPW.from_formula("a ~ x", d, entity="id", time="t", pooled=False),
    ).fit(cov_type=None),
}


def collect_frames(results):
    effects = [
        results.atet(by="entity"),
        results.atet("never", by="time"),
        results.ate(by="region", weights="size", where="note == 'u' and size > 3"),
        results.contrast("101", "010"),
        results.dynamic_effects(2, cumulative=True),
    ]
    frames = [effect.summary_frame() for effect in effects]
    frames += [results.predict("01").to_frame(), results.cov_params(), results.factors.entity]
    return frames + (
        [results.ipw.balance(by="time"), results.ipw.weights.to_frame()] if results.ipw else []
    )


@pytest.mark.parametrize("kind", FITS)
def test_saved_and_pickled_results_are_identical(kind, tmp_path):
    results = FITS[kind](relabel_panel(drop_random_rows(make_panel(40, 18, confounding=0.2), 0.02)))
    results.save(tmp_path / "fit")
    for again in (tm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(results))):
        assert again.summary().as_text() == results.summary().as_text()
        assert again.model.exog_names == results.model.exog_names
        for actual, expected in zip(collect_frames(again), collect_frames(results), strict=True):
            pd.testing.assert_frame_equal(actual, expected, check_exact=True)
        with pytest.raises(ValueError, match="cannot refit"):
            again.placebo()


def test_a_history_beyond_what_was_saved_is_rejected(tmp_path):
    results = make_unweighted_msm(make_factor_free_panel(20, 50), "y ~ I(cum(a) ** 2)").fit(
        cov_type="cluster"
    )
    results.save(tmp_path / "fit")
    again = tm.load(tmp_path / "fit")
    assert_close(again.atet("never").std_err, results.atet("never").std_err)
    with pytest.raises(FormulaError, match="Fit the model again"):
        again.contrast("1" * 9, "0" * 9)


def test_another_process_loads_it_and_runs_no_formula(tmp_path):
    def double_values(values):
        return 2 * values

    model = tm.MSM.from_formula(
        "y ~ double_values(a)",
        make_factor_free_panel(),
        entity="id",
        time="t",
        propensity=PROPENSITY,
        history=1,
    )
    results = model.fit(reps=10, seed=0)
    results.save(tmp_path / "fit")
    code = "import sys, tsmsm_econ as tm; print(tm.load(sys.argv[1]).contrast('1', '0').std_err)"
    printed = subprocess.run(
        [sys.executable, "-c", code, tmp_path / "fit"], capture_output=True, check=True, cwd=ROOT
    )
    assert float(printed.stdout) == results.contrast("1", "0").std_err


def test_every_formats_fixture_still_opens():
    expected = json.loads((FIXTURES / "expected.json").read_text())
    assert expected.keys() | SAVED.keys() == {path.name for path in FIXTURES.glob("*.tsmsm")}
    for name, numbers in expected.items():
        results = tm.load(FIXTURES / name)
        effects = [results.atet(), results.contrast("11", "00"), results.ate(where="region == 'x'")]
        assert_close([[effect.estimate, effect.std_err] for effect in effects], numbers)
        assert "ATET" in str(results.summary())
        assert results.ipw.balance().notna().any(axis=None)


@pytest.mark.parametrize("name", SAVED)
def test_a_fixture_gives_every_number_that_it_gave_when_saved(name):
    results = tm.load(FIXTURES / name)
    numbers = extract_saved_numbers(results)
    assert numbers.keys() == SAVED[name].keys()
    for key, expected in SAVED[name].items():
        assert_close(numbers[key], expected, rtol=1e-10)
    assert "Effect of a on" in str(results.summary())


def rewrite_member(path, member, change):
    with zipfile.ZipFile(path) as old:
        members = {name: old.read(name) for name in old.namelist()}
    with zipfile.ZipFile(path, "w") as new:
        for name, content in members.items():
            new.writestr(name, change(content) if name == member else content)


def test_damaged_newer_and_pickled_files_are_rejected(tmp_path):
    path, results = tmp_path / "fit", make_msm(make_factor_free_panel()).fit(cov_type=None)
    objects = io.BytesIO()
    np.save(objects, np.array([{}], dtype=object))
    for damage, message in (
        (lambda: path.write_bytes(path.read_bytes()[:-40]), "truncated"),
        (lambda: path.write_bytes(pickle.dumps(results)), "not written by"),
        (
            lambda: rewrite_member(
                path, "manifest.json", lambda text: text.replace(b'"version": ', b'"version": 9')
            ),
            "newer.*Upgrade",
        ),
        (lambda: rewrite_member(path, "0.npy", lambda _: objects.getvalue()), "damaged"),
    ):
        results.save(path)
        damage()
        with pytest.raises(ValueError, match=message):
            tm.load(path)


def test_a_failed_save_leaves_the_old_file_whole(tmp_path, monkeypatch):
    results = make_msm(make_factor_free_panel().assign(odd=[[1]] * 840)).fit(cov_type=None)
    results.save(tmp_path / "fit")
    before = (tmp_path / "fit").read_bytes()

    def raise_disk_full(*args, **kwargs):
        raise OSError("No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", raise_disk_full)
    with pytest.raises(OSError, match="space"):
        make_msm(make_factor_free_panel()).fit(cov_type=None).save(tmp_path / "fit")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_a_reader_bug_is_not_reported_as_a_corrupt_file(tmp_path, monkeypatch):
    make_msm(make_factor_free_panel()).fit(cov_type=None).save(tmp_path / "fit")
    monkeypatch.setattr(schema._INFO, "_record_type", lambda renamed: None)
    with pytest.raises(ValueError, match="the fault is the package's") as caught:
        tm.load(tmp_path / "fit")
    assert "damaged" not in str(caught.value)
    assert isinstance(caught.value.__cause__, TypeError)


def test_a_kind_from_a_later_release_asks_for_an_upgrade(tmp_path):
    make_msm(make_factor_free_panel()).fit(cov_type=None).save(tmp_path / "fit")
    rewrite_member(
        tmp_path / "fit", "manifest.json", lambda text: text.replace(b'"binary"', b'"fuzzy"')
    )
    with pytest.raises(ValueError, match="treatment of the kind 'fuzzy'. Upgrade"):
        tm.load(tmp_path / "fit")


def test_warnings_keep_their_category(tmp_path):
    with pytest.warns(SpecificationWarning, match="current y"):
        results = make_unweighted_msm(make_factor_free_panel(), "lead(y) ~ a + y").fit(
            cov_type=None
        )
    results.save(tmp_path / "fit")
    assert [w.category for w in tm.load(tmp_path / "fit").warnings] == [SpecificationWarning]


@pytest.mark.parametrize("name", SAVED)
def test_an_old_file_can_be_saved_again(name, tmp_path):
    old = tm.load(FIXTURES / name)
    old.save(tmp_path / "fit")
    assert str(tm.load(tmp_path / "fit").summary()) == str(old.summary())


@pytest.mark.skipif(os.name != "posix", reason="needs file modes")
def test_saving_over_a_file_keeps_who_may_read_it(tmp_path, monkeypatch):
    results, path, link = (
        make_msm(make_factor_free_panel()).fit(cov_type=None),
        tmp_path / "fit",
        tmp_path / "link",
    )
    path.touch()
    path.chmod(0o640)
    os.utime(path, (0, 0))
    link.symlink_to(path)
    group = 4242 if os.getuid() == 0 else max([os.getgid(), *os.getgroups()])
    os.chown(path, -1, group)
    results.save(link)
    assert (path.stat().st_mode & 0o777, path.stat().st_gid) == (0o640, group)
    assert link.is_symlink() and path.stat().st_mtime > 0
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(PermissionError, match="not a file"):
        results.save(tmp_path / "pipe")
    monkeypatch.setattr(os, "access", lambda *_: False)  # As for a read-only file, even under root.
    with pytest.raises(PermissionError, match="read-only"):
        results.save(path)
