import numpy as np
import pytest

import tsmsm_econ as tm
from tests.support import (
    assert_close,
    make_factor_free_panel,
    make_msm,
    make_panel,
    make_tensor_msm,
    make_unweighted_msm,
)
from tsmsm_econ.exceptions import DataWarning, FormulaError, InferenceWarning


def add_regions(data):
    return data.assign(
        region=data.id.map(lambda i: "abc"[i % 3]), size=np.where(data.id == 0, 50, 1)
    )


def test_the_test_of_equality_detects_a_simulated_difference_and_only_that():
    data = add_regions(make_factor_free_panel(150, 15))
    with_difference = data.assign(y=data.y + 0.5 * data.a * (data.region == "b"))
    fits = [
        make_unweighted_msm(d, "y ~ a:region + x + EntityEffects").fit(cov_type="cluster")
        for d in (data, with_difference)
    ]
    null, actual = (fit.atet(by="region").test_equal() for fit in fits)
    assert actual.pvalue < 0.001 < 0.05 < null.pvalue
    wald = fits[1].wald_test("a:region[a] = a:region[b], a:region[b] = a:region[c]")
    assert_close(actual.statistic, wald.statistic)
    assert actual.df == (2, pytest.approx(wald.df_denom))


def test_groups_that_are_equal_by_assumption_are_rejected():
    results = make_msm(add_regions(make_factor_free_panel())).fit(reps=10, seed=0)
    with pytest.raises(FormulaError, match=r"a:C\(region\)"):
        results.atet(by="region")


def test_a_copy_of_the_sampling_weights_is_rejected_in_an_average():
    data = add_regions(make_factor_free_panel()).eval("size = 1 + id % 3").eval("copy = 3 * size")
    results = make_unweighted_msm(data, "y ~ a", sampling_weights="size").fit(reps=0)
    with pytest.raises(ValueError, match="count twice"):
        results.ate(weights="copy")


def test_missing_groups_are_counted_and_weights_show_the_effective_entities():
    data = add_regions(make_panel(41, 14))
    data["few"], data["many"] = (data["size"].mask(data.id < count) for count in (2, 9))
    results = make_tensor_msm(data.assign(region=data.region.mask(data.id < 2))).fit(
        rank=2, penalty=0.3, reps=10, seed=0
    )
    cell_counts = results.ate(by="region").summary_frame()["cells"]
    assert cell_counts[np.nan] == 22
    assert cell_counts.sum() == results.nobs
    assert "22 cells left out: missing few" in str(results.ate(weights="few"))
    with pytest.warns(DataWarning, match="99 cells left out"):
        results.ate(weights="many")
    assert_close(
        results.ate(weights="size").summary_frame()["effective_entities"], 90**2 / (2500 + 40)
    )
    for method in (
        results.atet,
        results.ate,
        results.dynamic_effects,
        lambda **o: results.contrast("11", "00", **o),
    ):
        assert np.all(method(weights="size").estimate != method().estimate)
        assert np.all(method(where="id > 9").estimate != method().estimate)


def test_an_entity_has_one_multiplier_in_any_fit():
    data = make_factor_free_panel().assign(id=lambda d: "c" + d.id.astype(str))
    subset = make_unweighted_msm(data, "y ~ a", subset="id > 'c3'").fit(reps=10, seed=7)
    fewer = data.query("id > 'c3'").sample(frac=1, random_state=0).assign(y=lambda d: 3 * d.y)
    assert_close(
        make_unweighted_msm(fewer, "y ~ a").fit(reps=10, seed=7).atet().draws,
        3 * subset.atet().draws,
    )


@pytest.mark.parametrize("rank", [0, 2])
def test_leaving_out_equals_refitting_on_a_subset(rank):
    data = add_regions(make_panel(24, 16))
    results = make_tensor_msm(data).fit(rank=rank, cov_type=None)
    fixed_options = {"rank": rank, "penalty": results.penalty or "auto", "cov_type": None}
    by_entity, by_region = results.leave_one_out(), results.leave_one_out(by="region", n_jobs=2)
    for actual, subset in ((by_entity.loc[5], "id != 5"), (by_region.loc["b"], "region != 'b'")):
        refit = make_tensor_msm(data, subset=subset).fit(**fixed_options)
        assert_close(actual[["estimate", "nobs"]], [refit.atet().estimate, refit.nobs])
    assert_close(by_entity["change"], by_entity["estimate"] - results.atet().estimate)
    assert_close(by_region.plot().axes[0].lines[0].get_xdata(), np.sort(by_region["estimate"]))


def test_a_refit_that_cannot_be_made_is_reported():
    data = add_regions(make_factor_free_panel()).assign(z=lambda d: d.x * (d.region == "a"))
    with pytest.warns(InferenceWarning, match="without 'a'"):
        table = make_unweighted_msm(data, "y ~ a + z").fit(cov_type=None).leave_one_out(by="region")
    assert table["estimate"].isna().tolist() == [True, False, False]
    assert "always zero" in table.loc["a", "error"]


def test_compare_puts_any_effects_on_top():
    fits = {
        "One": make_msm(make_factor_free_panel()).fit(cov_type="cluster"),
        "Two": make_msm(make_factor_free_panel(seed=1)).fit(cov_type="cluster"),
    }
    effects = {
        "Limit": "long_run",
        "Path": lambda r: r.dynamic_effects(1),
        "Given": {"Two": fits["Two"].ate()},
    }
    frame = tm.compare(fits, effects=effects, digits=2).to_frame()
    assert list(frame.index[:8:2]) == ["Limit", "Path, 0", "Path, 1", "Given"]
    assert frame.loc["Limit", "One"] == f"{fits['One'].params[1:].sum():.2f}***"
    assert frame.loc["Given", "One"] == ""
    assert "ATET" not in frame.index
