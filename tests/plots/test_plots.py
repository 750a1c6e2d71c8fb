import numpy as np
import pytest
from matplotlib import pyplot

from tests.support import (
    assert_close,
    make_factor_free_panel,
    make_panel,
    make_tensor_msm,
    make_unweighted_msm,
)
from tsmsm_econ.tables.table import escape_latex


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def test_a_group_whose_name_starts_with_an_underscore_is_in_the_legend():
    data = make_factor_free_panel().assign(g=lambda d: np.where(d["id"] % 2, "_other", "main"))
    effect = make_unweighted_msm(data, "y ~ a * g", history=2).fit(reps=0).dynamic_effects(by="g")
    assert [t.get_text().strip() for t in effect.plot().axes[0].get_legend().texts] == [
        "_other",
        "main",
    ]


def test_many_components_have_a_style_each():
    fit = make_tensor_msm(make_panel(), history=1).fit(
        rank=9, penalty=0.02, reps=0, bias_correction=None, treatment_rank=0
    )
    lines = fit.plot_factors().axes[1].lines[:9]
    assert len({(line.get_color(), line.get_linestyle()) for line in lines}) == 9


def test_the_counterfactuals_band_is_the_effects_interval():
    data = make_factor_free_panel()
    fit = make_unweighted_msm(data, "y ~ a").fit(cov_type="cluster")
    ax = fit.plot_counterfactual(3).axes[0]
    times, band = ax.collections[0].get_paths()[0].vertices.T
    fitted = next(line for line in ax.lines if line.get_label() == "fitted")
    treated = data[data["id"] == 3].set_index("t")["a"]
    assert set(treated) == {0, 1}
    lower, upper = fit.atet().conf_int()
    for time, value in fitted.get_xydata():
        edges = band[times == time]
        assert_close([edges.min(), edges.max()], value - treated[time] * np.array([upper, lower]))


def test_a_notebook_shows_a_figure_once(monkeypatch):
    figure = make_unweighted_msm(make_factor_free_panel(), "y ~ a").fit(reps=0).atet().plot()
    figure._repr_html_()
    assert pyplot.fignum_exists(figure.number)
    monkeypatch.setattr(pyplot, "get_backend", lambda: "module://matplotlib_inline.backend_inline")
    figure._repr_html_()
    assert not pyplot.fignum_exists(figure.number)


def test_greek_names_need_no_package_in_latex():
    assert escape_latex("Ελλάδα") == r"E$\lambda$$\lambda$$\alpha$$\delta$$\alpha$"
