"""Estimates and standard errors stay what each release gave, over a grid of options."""

import json

import numpy as np
import pytest

from tests.fixtures.cases import (
    FIXTURE_DIRECTORY,
    GRID,
    compute_grid_numbers,
    compute_second_grid_numbers,
)
from tests.fixtures.third_grid import CASE_IDS, compute_case
from tests.support import assert_close

STORED = json.loads((FIXTURE_DIRECTORY / "grid.json").read_text())
SECOND = json.loads((FIXTURE_DIRECTORY / "second_grid.json").read_text())
THIRD = json.loads((FIXTURE_DIRECTORY / "third_grid.json").read_text())


@pytest.mark.parametrize("case", GRID, ids=lambda case: "-".join(map(str, case)))
def test_the_stored_grid(case):
    panel, family, rank, adjust, errors = case
    # Where the defaults now correct a bias, the first release's numbers need that turned off.
    options = {"bias_correction": None} if rank or adjust else {}
    if adjust and rank is not None:
        options["treatment_rank"] = 0
    numbers, expected = compute_grid_numbers(*case, **options), STORED[" ".join(map(str, case))]
    compared = slice(None)
    if adjust and family == "gaussian" and (panel == "short" or rank):
        # It instrumented a short panel's confounders, and counted their factors in another way.
        # That changes only lagged effects, not the current treatment's coefficient or ATET.
        compared = [0, -2]
    assert_close(
        np.array(numbers["estimates"])[compared],
        np.array(expected["estimates"])[compared],
        rtol=1e-10,
    )
    # Its sandwich took every link for the canonical one. test_families.py checks the probit's.
    if (family, errors) != ("probit", "cluster"):
        assert_close(
            np.array(numbers["std_errs"])[compared],
            np.array(expected["std_errs"])[compared],
            rtol=1e-10,
        )


@pytest.mark.parametrize("case", SECOND)
def test_the_second_grid(case):
    numbers, expected = compute_second_grid_numbers(*case.split(", ", 1)), SECOND[case]
    if "analytic" in case:
        # It took each entity's variance to be the same in every period.
        moved = np.subtract(numbers["estimates"], expected["estimates"]) / expected["std_errs"]
        assert np.abs(moved).max() < 0.25
        assert_close(numbers["std_errs"], expected["std_errs"], rtol=0.35)  # From eight replicates.
        return
    if "forecast" in case:
        # It shrank a noisy switcher's variance too far, so that its intervals were too narrow.
        assert_close(numbers["estimates"], expected["estimates"], rtol=1e-7)
        ratios = np.divide(numbers["std_errs"], expected["std_errs"])
        assert 0.999 < ratios.min() <= ratios.max() < 1.1
        return
    for kind, values in expected.items():
        np.testing.assert_allclose(numbers[kind], values, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("case_id", CASE_IDS)
def test_the_third_grid(case_id):
    actual, expected = compute_case(case_id), THIRD[case_id]
    assert actual.keys() == expected.keys()
    for quantity, statistics in expected.items():
        for name, values in statistics.items():
            # It differentiated the analytic correction about a slightly different point.
            is_moved = name == "std_errs" and case_id.endswith(("adjust, cluster", "lags, cluster"))
            np.testing.assert_allclose(
                actual[quantity][name],
                values,
                rtol=5e-3 if is_moved else 1e-7,
                atol=1e-9,
                err_msg=f"{quantity} {name}",
            )
