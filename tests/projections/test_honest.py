import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import tsmsm_econ as tm
from tests.support import assert_close, read_reference
from tsmsm_econ.inference.honest import EventStudyDifferences
from tsmsm_econ.inference.small_sample import compute_joint_df

ESTIMATES = pd.Series({-4: 0.1, -3: -0.2, -2: 0.05, 0: 1.0, 1: 1.4})
COV = pd.DataFrame(0.01 * (np.eye(5) + 1), ESTIMATES.index, ESTIMATES.index)


@pytest.mark.parametrize(
    ("kind", "key", "bound"),
    [("relative", "relative_magnitudes", "Mbar"), ("smooth", "smoothness", "M")],
)
def test_the_ends_are_honestdids(kind, key, bound):
    values = read_reference("event_studies/honest_did.json")
    for case in values[key]:
        data = values["data"][case["data"]]
        before, after = len(data["pre_periods"]), len(data["post_periods"])
        estimates = pd.Series(data["betahat"], [*range(-1 - before, -1), *range(after)])
        horizons = range(1 if case["target"] == "first" else after)
        actual = tm.honest_bounds(
            estimates, data["sigma"], kind=kind, bounds=case[bound], horizons=horizons
        )
        # R simulates its critical values.
        compute_bounds = [case["lb"], case["ub"]]
        assert_close(
            actual.summary_frame().iloc[0], compute_bounds, atol=0.01 * np.ptp(compute_bounds)
        )


def test_without_noise_they_are_the_identified_sets_and_without_bias_the_usual_interval():
    def compute_bounds(cov, **options):
        return tm.honest_bounds(ESTIMATES, cov, **options).summary_frame().iloc[0]

    assert_close(
        compute_bounds(COV * 1e-10, bounds=2, horizons=1), [1.4 - 1.2, 1.4 + 1.2], atol=1e-4
    )
    assert_close(
        compute_bounds(COV * 1e-10, kind="smooth", bounds=0.1, horizons=1), [1.2, 1.8], atol=1e-4
    )
    assert_close(
        compute_bounds(COV, bounds=0, alpha=0.1), stats.norm.interval(0.9, 1, 0.02**0.5), atol=1e-5
    )


@pytest.mark.parametrize("kind", ["relative", "smooth"])
def test_an_end_is_zero_at_the_breakdown(kind):
    actual = tm.honest_bounds(-ESTIMATES, COV, kind=kind)
    at = tm.honest_bounds(-ESTIMATES, COV, kind=kind, bounds=actual.breakdown)
    assert_close(at.summary_frame()["upper"], 0, atol=1e-4)
    assert tm.honest_bounds(ESTIMATES, 100 * COV, kind=kind).breakdown == 0
    assert f"{actual.breakdown:.3g}" in repr(actual)
    assert len(actual.plot(label="A").axes[0].get_xticks()) == 4


@given(st.permutations(range(5)), st.sampled_from([1e-8, 1, 1e7]), st.booleans())
def test_order_and_units_change_nothing(order, unit, smooth):
    kind = "smooth" if smooth else "relative"
    usual = tm.honest_bounds(ESTIMATES, COV, kind=kind, bounds=0.1).summary_frame()
    actual = tm.honest_bounds(
        ESTIMATES.iloc[order] * unit, COV * unit**2, kind=kind, bounds=0.1 * unit**smooth
    )
    assert_close(actual.summary_frame() / unit, usual, atol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimates": ESTIMATES.drop(-3)}, "lacks the horizons -3"),
        ({"estimates": ESTIMATES.rename(lambda h: h + (h < 0))}, "not zero at horizon -1"),
        ({"estimates": ESTIMATES.to_numpy()}, "must be a Series"),
        ({"estimates": ESTIMATES.mask(ESTIMATES > 1)}, "finite"),
        ({"estimates": ESTIMATES.iloc[3:]}, "none at -2"),
        ({"cov": np.eye(3)}, "a row and a column"),
        ({"cov": COV.iloc[[0, 1, 2, 3, 4, 4]]}, "a row and a column"),
        ({"estimates": pd.Series({-1: None}, dtype="Float64")}, "before and after"),
        ({"cov": -COV}, "no covariance"),
        ({"horizons": 2}, "none at 2"),
        ({"horizons": -2}, "follow the reference"),
        ({"bounds": [-1]}, "0 or more"),
        ({"kind": "linear"}, "kind must be"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        tm.honest_bounds(**{"estimates": ESTIMATES, "cov": COV, **options})


def test_the_joint_degrees_of_freedom_give_a_test_of_five_per_cent():
    rng, df = np.random.default_rng(1), compute_joint_df(3, 0.6, 4, 30)
    few, many = (rng.normal(size=(8000, n, 3)) for n in (4, 30))
    cov = 0.6 / 4 * few.transpose(0, 2, 1) @ few + 0.4 / 30 * many.transpose(0, 2, 1) @ many
    z = rng.normal(size=(8000, 3, 1))
    square = np.sum(z * np.linalg.solve(cov, z), axis=(1, 2))
    assert 0.04 < np.mean(stats.f.sf(square * (df - 2) / (3 * df), 3, df - 2) < 0.05) < 0.06


def test_smooth_bounds_do_not_exploit_a_covariance_from_five_units():
    rng, covered = np.random.default_rng(0), []
    for _ in range(150):
        units = rng.normal(size=(5, 6)) + rng.normal(size=(5, 1))
        cov = np.cov(units.T) / 5 * (stats.t.isf(0.025, 4) / stats.norm.isf(0.025)) ** 2
        steps = EventStudyDifferences.from_estimates(units.mean(axis=0), cov, np.ones(1), df=4)
        lower, upper = steps.compute_interval("smooth", 0, 0.05)
        covered.append(lower < 0 < upper)
    assert np.mean(covered) > 0.9
