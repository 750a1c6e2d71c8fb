import json

import pytest

from tests.support import PROPENSITY, TWO_WAY, assert_close, make_panel, make_tensor_msm
from tsmsm_econ.cli import main

MODEL = [
    "--entity",
    "id",
    "--time",
    "t",
    "--outcome",
    TWO_WAY,
    "--propensity",
    PROPENSITY,
    "--history",
    "3",
]


@pytest.fixture
def file(tmp_path):
    make_panel().rename(columns={"y": "Y "}).to_csv(
        tmp_path / "panel.csv", index=False, sep=";", decimal=","
    )
    return str(tmp_path / "panel.csv")


def test_the_command_gives_the_librarys_numbers_in_every_format(file, capsys):
    expected = make_tensor_msm(make_panel()).fit(rank=1, reps=8, seed=4)
    options = [file, *MODEL, "--rank", "1", "--reps", "8", "--seed", "4", "--jobs", "1", "--format"]
    assert main([*options, "json"]) == 0
    actual = json.loads(capsys.readouterr().out)["effects"]["ATET"]
    assert_close(
        [actual["estimate"], actual["std_err"]], [expected.atet().estimate, expected.atet().std_err]
    )
    for kind in ("text", "latex", "html", "csv"):
        assert main([*options, kind]) == 0
        assert (
            capsys.readouterr().out.strip() == getattr(expected.summary(), f"as_{kind}")().strip()
        )


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (["--outcome", "y ~ a + xx"], "Did you mean 'x'"),
        (["--outcome", "y ~ (a"], "Cannot read"),
        (["--time", "year"], "no column 'year'"),
        (["--history", "50"], "--history 50"),
        (["--rank", "many"], "rank"),
        (["--decimal", "."], "--decimal"),
        (["--history", "x"], "invalid int"),
    ],
)
def test_errors_are_one_line_and_a_failing_status(file, capsys, extra, message):
    try:
        status = main([file, *MODEL, *extra])
    except SystemExit as stop:
        status = stop.code
    printed = capsys.readouterr()
    assert status != 0
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert message in printed.err


def test_a_missing_file(capsys):
    assert main(["nowhere.csv", *MODEL]) == 1
    assert "nowhere.csv" in capsys.readouterr().err
