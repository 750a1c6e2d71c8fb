import numpy as np
import pytest
from matplotlib import pyplot

import tsmsm_econ as tm
from tests.support import (
    KEYS,
    PROPENSITY,
    add_lags,
    assert_close,
    drop_random_rows,
    make_factor_free_panel,
    make_msm,
    make_tensor_msm,
)
from tsmsm_econ.exceptions import SupportWarning


def test_balance_within_the_previous_treatment_does_not_cry_wolf():
    actual = tm.IPW.from_formula(
        PROPENSITY, make_factor_free_panel(1500, 20, stickiness=1.5), **KEYS, history=2
    ).fit()
    x = actual.balance().loc["x"]
    assert x["unweighted_within"] > 0.3
    assert x["weighted"] > 0.2
    assert abs(x["weighted_within"]) < 0.03
    assert actual.balance(by="previous").xs("x", level="covariate")["weighted"].abs().max() < 0.05
    assert list(actual.balance(covariates=["y"]).index) == ["y"]


def test_the_summary_names_the_largest_weight():
    actual = tm.IPW.from_formula(PROPENSITY, make_factor_free_panel(), **KEYS, history=2).fit()
    text = actual.summary().as_text()
    entity, time = actual.weights.idxmax()
    largest = text.split("Largest weights")[1].splitlines()[2].split()
    assert largest == [f"{entity},", str(time), f"{actual.weights.max():.4f}"]
    for needed in (
        "lag(a)",
        "untreated cells",
        "By period",
        "Heaviest entities",
        "Heaviest periods",
    ):
        assert needed in text


def test_history_support_counts_cells_entities_and_effective_size():
    data = drop_random_rows(make_factor_free_panel())
    model = make_msm(data)
    frame = add_lags(data, 2).assign(w=model.fit(cov_type=None).ipw.weights).dropna(subset="w")
    stratum = frame.query("a2 == 1 and a1 == 0 and a0 == 0").reset_index()
    assert_close(
        model.history_support().loc["100"],
        [len(stratum), stratum.id.nunique(), stratum.w.sum() ** 2 / (stratum.w**2).sum()],
    )


def test_a_treatment_that_never_stops_leads_with_never_and_warns_otherwise():
    data = make_factor_free_panel(80, 20).assign(a=lambda d: (d.t >= 5 + d.id % 20).astype(int))
    model = make_tensor_msm(data, propensity=None, treatment="a")
    results = model.fit(rank=0, cov_type=None)
    assert model.history_support().loc["110", "cells"] == 0
    assert str(results.summary()).splitlines()[4].startswith("ATET against never")
    assert np.isfinite(results.contrast("111", "000").estimate)
    with pytest.warns(SupportWarning, match="extrapolates"):
        results.contrast("101", "000")


def test_each_plot_draws_its_numbers_on_the_users_axes():
    data = drop_random_rows(make_factor_free_panel())
    model = make_msm(data)
    results = model.fit(cov_type=None)
    figure, axes = pyplot.subplots(5)
    plots = [
        model.plot_treatment,
        results.ipw.plot_balance,
        results.ipw.plot_weights,
        results.ipw.plot_overlap,
    ]
    assert all(plot(ax=ax) is figure for plot, ax in zip(plots, axes, strict=False))
    assert results.plot_counterfactual(3, ax=axes[4]) is figure
    assert np.nansum(axes[0].collections[0].get_array()) == data["a"].sum()
    assert_close(axes[1].lines[-1].get_xdata(), results.ipw.balance()["weighted_within"])
    assert_close(axes[2].lines[0].get_ydata(), results.ipw.weights.groupby("t").mean())
    assert_close(sum(abs(bar.get_height()) for bar in axes[3].patches), 2)
    plotted = axes[4].lines[2].get_ydata()
    assert_close(plotted[~np.isnan(plotted)], results.predict("000").loc[3])
    with pytest.raises(ValueError, match="no entity"):
        results.plot_counterfactual(999)
