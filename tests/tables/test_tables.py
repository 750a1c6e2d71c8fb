import csv
import io
import shutil
import subprocess
from html.parser import HTMLParser

import pytest
import statsmodels.formula.api as smf
from statsmodels.iolib.summary2 import summary_col

import tsmsm_econ as tm
from tests.support import (
    KEYS,
    make_factor_free_panel,
    make_msm,
    make_panel,
    make_tensor_msm,
    make_unweighted_msm,
)
from tsmsm_econ.tables.table import escape_latex

AWKWARD = "a_b & 5% <i>"


@pytest.fixture(scope="module")
def fits():
    data = make_panel()
    return {
        "OLS": smf.ols("y ~ a", data).fit(),
        "Classical": make_msm(data).fit(cov_type="cluster"),
        "Tensor": make_tensor_msm(data).fit(rank=2, penalty=0.3, reps=20, seed=0),
    }


@pytest.fixture(scope="module")
def special_character_tables():
    data = make_panel().assign(
        id=lambda d: "=" + d.id.astype(str) + AWKWARD, **{AWKWARD: lambda d: d.t % 3}
    )
    results = make_msm(data, f"y ~ a + lag(a) + lag(a, 2) + Q('{AWKWARD}')").fit(reps=5, seed=0)
    table = tm.compare({AWKWARD: results, "=1+1": results, "[β] #$^~\\{": results})
    return [results.summary(), results.ipw.summary(), table]


def test_the_table_has_the_atet_on_top_stars_and_the_sample(fits):
    table, atet = tm.compare(fits), fits["Tensor"].atet()
    frame = table.to_frame()
    assert frame.index[0] == "ATET"
    assert list(frame["Tensor"][:2]) == [f"{atet.estimate:.3f}***", f"({atet.std_err:.3f})"]
    assert frame.loc["a", "OLS"] == f"{fits['OLS'].params['a']:.3f}***"
    assert list(frame.loc[["Cells", "Entities", "Rank"], "Tensor"]) == ["440", "40", "2"]
    assert "Effective size" in frame.index
    for text in (table.as_text(), table.as_latex(), table._repr_html_(), table.as_csv()):
        assert f"{atet.estimate:.3f}" in text
    assert "\\toprule" in table.as_latex()


@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="pdflatex is not installed")
def test_users_text_compiles_in_pdflatex(special_character_tables, tmp_path):
    body = "\n\n".join(table.as_latex() for table in special_character_tables)
    preamble = "\\documentclass{article}\\usepackage{booktabs}\\begin{document}\n"
    (tmp_path / "t.tex").write_text(f"{preamble}{body}\n\\end{{document}}", encoding="utf-8")
    run = subprocess.run(
        ["pdflatex", "-halt-on-error", "t.tex"],
        cwd=tmp_path,
        capture_output=True,
        stdin=subprocess.DEVNULL,
    )
    assert run.returncode == 0, run.stdout[-1500:]


def test_users_text_stays_text(special_character_tables):
    for table in special_character_tables:
        assert r"a\_b \& 5\% \textless{}i\textgreater{}" in table.as_latex()
        parser, tags, words = HTMLParser(), [], []
        parser.handle_starttag, parser.handle_data = (
            lambda tag, _, parsed_tags=tags: parsed_tags.append(tag),
            words.append,
        )
        parser.feed(table._repr_html_())
        assert "i" not in tags
        assert AWKWARD in "".join(words)
        cells = [cell for row in csv.reader(io.StringIO(table.as_csv())) for cell in row]
        assert not any(cell.startswith("=") for cell in cells)
    assert "'=1+1" in cells


def test_statsmodels_summary_col(fits):
    text = summary_col(list(fits.values())).as_text()
    assert all(
        f"{fit.params['a']:.4f}" in text and f"({fit.bse['a']:.4f})" in text
        for fit in fits.values()
    )


def test_maketables(fits):
    maketables = pytest.importorskip("maketables")
    text = maketables.ETable(list(fits.values())).df.to_string()
    assert all(f"{fit.params['a']:.3f}" in text for fit in fits.values())
    fits["Tensor"].params.index.name = "renamed"
    assert fits["Tensor"].params.index.name is None


def test_stargazer(fits):
    table = pytest.importorskip("stargazer.stargazer").Stargazer(list(fits.values()))
    for text in (table.render_html(), table.render_latex()):
        assert all(f"{fit.params['a']:.3f}" in text for fit in fits.values())
        assert f"{fits['Tensor'].atet().estimate:.3f}" in text


@pytest.mark.parametrize(
    ("label", "expected"),
    [
        ("x ⩽ 3 ± 1", r"x $\leq$ 3 $\pm$ 1"),
        ("0→1 ∉ ∆", r"0$\rightarrow$1 $\notin$ $\Delta$"),
        ("CO₂/m²", r"CO\textsubscript{2}/m\textsuperscript{2}"),
        ("µg ½\u2009\u200bϕ", r"$\mu$g 1/2 $\phi$"),
        ("₹ ✓", "{[}U+20B9{]} {[}U+2713{]}"),
        ("Côte £ € Київ", "Côte £ € Київ"),
    ],
)
def test_signs_become_latex_commands(label, expected):
    assert escape_latex(label) == expected


@pytest.mark.filterwarnings("ignore::tsmsm_econ.exceptions.WeightWarning")
def test_a_confounders_name_does_not_choose_its_format():
    data = make_panel(200).assign(z=lambda d: 1e6 * d.x, w=lambda d: 1e6 * d.x)
    tables = [
        tm.IPW.from_formula(f"a ~ {name}", data, **KEYS, pooled=False).fit().summary().tables[1]
        for name in "zw"
    ]
    assert tables[0].data[1:] == tables[1].data[1:]
    assert "e-0" in tables[0].data[1][-1]


def test_doses_are_rounded_in_tables_and_the_plots_label_fits():
    data = make_factor_free_panel().assign(a=lambda d: d.x + d.y / 3)
    model = make_unweighted_msm(
        data, "y ~ a", treatment_type="continuous", reference=data.a.median()
    )
    curve = model.fit(cov_type="cluster").dose_response()
    assert f"{curve.estimate.index[0]:.6g} " in str(curve)
    figure = curve.plot()
    figure.canvas.draw()
    assert figure.axes[0].yaxis.label.get_window_extent().height < figure.bbox.height


def test_switches_before_a_final_outcome_count_as_switches():
    data = make_factor_free_panel(periods=5).assign(y=lambda d: d.y.where(d.t == 4))
    summary = " ".join(str(make_unweighted_msm(data, "y ~ cum(a)").fit(reps=0).summary()).split())
    treatment = data.pivot(index="id", columns="t", values="a")
    assert f"never switch {treatment.all(axis=1).sum() / treatment[4].sum():.1%}" in summary
