"""Several effects in one plot, and what all plots share."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import tsmsm_econ as tm
from tests.support import KEYS, assert_close, make_factor_free_panel, make_msm, make_unweighted_msm

pytestmark = pytest.mark.filterwarnings("ignore::tsmsm_econ.exceptions.TsmsmWarning")

DATA = make_factor_free_panel(40, 10).assign(
    g=lambda d: np.array(["n", "s", "$e$"])[d.id % 3],
    law=lambda d: 1 * (d.t >= np.where(d.id < 15, 4 + 2 * (d.id % 3), 99)),
)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def fit():
    return make_msm(DATA, "y ~ a * g + lag(a)", history=2).fit(cov_type="cluster")


@pytest.fixture(scope="module")
def imputed():
    model = tm.Counterfactual.from_formula("y ~ 1", DATA, **KEYS, treatment="law")
    return model.fit(method="parallel", reps=9, seed=0)


def get_series(ax):
    return [line for line in ax.lines if line.get_marker() not in ("None", "")]


def get_texts(items):
    return [item.get_text() for item in items]


def test_a_forest_plot_has_each_estimate_and_interval_in_its_row(fit, imputed):
    effects = {"A": fit.atet(), "B": fit.ate(), "C": imputed.atet()}
    ax = tm.plot_effects(effects, alpha=0.1).axes[0]
    assert get_texts(ax.get_yticklabels()) == ["A (current period)", "B", "C (since the switch)"]
    for row, effect in enumerate(effects.values()):
        assert_close(get_series(ax)[row].get_xydata(), [[effect.estimate, row]])
        assert_close(ax.collections[row].get_segments()[0][:, 0], effect.conf_int(0.1))


def test_paths_are_dodged_about_their_horizons_in_distinct_styles(imputed):
    paths = {f"${i}": imputed.event_study(range(-(i % 3), 3)) for i in range(9)}
    ax = tm.plot_effects(paths).axes[0]
    lines = get_series(ax)
    assert get_texts(ax.get_legend().texts) == [f"\\{name}" for name in paths]
    assert len({(line.get_color(), line.get_marker()) for line in lines}) == 9
    assert len({line.get_color() for line in lines[:6]}) == 6
    assert len({line.get_marker() for line in lines[:6]}) == 6
    assert len({line.get_xdata()[-1] for line in lines}) == 9
    for line, path in zip(lines, paths.values(), strict=True):
        assert_close(np.round(line.get_xdata()), path.estimate.index)
        assert_close(line.get_ydata(), path.estimate)


@pytest.mark.parametrize("together", [True, False])
def test_groups_and_dates_are_matched_by_label(fit, together):
    def plot_overlay(first, second):
        if together:
            return tm.plot_effects({"1": first, "2": second}).axes[0]
        return second.plot(ax=first.plot().axes[0]).axes[0]

    some = fit.ate(by="g", where="g != 'n'")
    ax = plot_overlay(fit.ate(by="g", where="g != 's'"), some)
    names = get_texts(ax.get_yticklabels())
    assert [names[round(y)] for y in get_series(ax)[1].get_ydata()] == [r"\$e\$", "s"]
    dated = DATA.assign(step=DATA.t, t=pd.date_range("2000", periods=10, freq="MS")[DATA.t])
    ate = make_unweighted_msm(dated, "y ~ a * x").fit(cov_type="cluster").ate
    effects = ate(by="time", where="step > 4"), ate(by="time", where="step < 7")
    ax = plot_overlay(*effects)
    for line, effect in zip(get_series(ax), effects, strict=True):
        tick_labels = [ax.xaxis.get_major_formatter()(round(x)) for x in line.get_xdata()]
        assert tick_labels == list(effect.estimate.index.astype(str))


def test_what_cannot_share_a_plot_is_rejected(fit):
    with pytest.raises(ValueError, match="'A' is single, and 'B' is by horizon"):
        tm.plot_effects({"A": fit.atet(), "B": fit.dynamic_effects()})
    with pytest.raises(ValueError, match="Effects by name"):
        tm.plot_effects({"A": fit})
    with pytest.raises(ValueError, match="this plot has 3"):
        fit.dynamic_effects(by="g").plot(color="red")
    with pytest.raises(ValueError, match="color must"):
        fit.atet().plot(color="reddish")
    both = {"All": fit.dynamic_effects(), "By": fit.dynamic_effects(by="g")}
    assert get_texts(tm.plot_effects(both).axes[0].get_legend().texts)[::2] == ["All", "By, n"]


def test_an_event_study_counts_its_switchers(imputed):
    ax = imputed.event_study([-5, 0, 2, 4]).plot().axes[0]
    counts = {text.xy[0]: text.get_text() for text in ax.texts if text.get_text().isdigit()}
    assert counts == {-5: "10", 0: "15", 2: "10", 4: "5"}


@pytest.mark.parametrize("times", [[2001.0, 2002.0], [2001]])
def test_years_have_whole_ticks(times):
    fit = make_unweighted_msm(DATA.assign(t=DATA.t + 2000.0), "y ~ a + a:t").fit(reps=0)
    figure = fit.ate(by="time", where=f"t in {times}").plot()
    figure.draw_without_rendering()
    assert all(text.isdigit() for text in get_texts(figure.axes[0].get_xticklabels()))


PLOTS = {
    "single": lambda fit: fit.atet().plot,
    "path": lambda fit: fit.dynamic_effects().plot,
    "scenario": lambda fit: fit.scenario(1, start=5).plot,
    "rules": lambda fit: fit.best_rule({"never": 0, "always": 1}).plot,
    "caterpillar": lambda fit: fit.plot_heterogeneity,
    "refits": lambda fit: fit.sensitivity(history=[2, 3]).plot,
}


@pytest.mark.parametrize("kind", PLOTS)
def test_further_series_get_new_colours_under_a_legend_that_covers_none(fit, kind):
    plot = PLOTS[kind](fit)
    figure = plot(label="one")
    (ax,) = figure.axes
    plot(ax=ax, label="two")
    plot(ax=ax, label="three", color="purple")
    lines = {line.get_label(): line for line in ax.lines}
    colours = [lines[name].get_color() for name in ("one", "two", "three")]
    assert (len(set(colours)), colours[2]) == (3, "purple")
    assert {"one", "two", "three"} <= set(get_texts(ax.get_legend().texts))
    figure.draw_without_rendering()
    paths = [path for collection in ax.collections for path in collection.get_paths()]
    points = np.vstack([lines["one"].get_xydata(), *(path.vertices for path in paths)])
    assert np.nanmax(ax.transData.transform(points)[:, 1]) < ax.get_legend().get_window_extent().y0


def test_a_long_row_axis_labels_some_rows_and_still_aligns_a_second_series():
    data = tm.simulate.hidden_factors(300, 8, seed=0).data
    model = tm.MSM.from_formula("y ~ a + a:x", data, entity="id", time="t", treatment="a")
    effect = model.fit(cov_type="cluster").atet(by="entity")
    ax = effect.plot().axes[0]
    effect.plot(ax=ax)
    order = effect.summary_frame().sort_values("estimate").index
    ticks = ax.get_yticks().astype(int)
    assert len(ticks) < 70
    assert [label.get_text() for label in ax.get_yticklabels()] == list(map(str, order[ticks]))
    assert ax.get_ylim() == (len(order) - 0.5, -0.5)
