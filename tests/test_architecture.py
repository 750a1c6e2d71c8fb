"""The layers themselves are enforced by import-linter; pyproject.toml holds its contracts."""

import doctest
import inspect
import subprocess
import sys

import pytest

import tsmsm_econ as tm
from tests.support import ROOT

PUBLIC = {
    f"{module.__name__}.{name}": item
    for module in (tm, tm.datasets, tm.simulate)
    for name in module.__all__
    if callable(item := getattr(module, name))
}


def test_the_manual_names_every_package():
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    packages = {path.parent.name for path in (ROOT / "tsmsm_econ").glob("*/**/__init__.py")}
    assert [name for name in packages if f"{name}/" not in page] == []


def test_only_the_intended_names_are_public():
    classes = {"Counterfactual", "IPW", "MSM", "TensorMSM", "Effect", "IPWResults", "MSMResults"}
    other_names = {
        "compare",
        "event_study",
        "load",
        "read_panel",
        "datasets",
        "simulate",
        "exceptions",
    }
    classes |= {"EventStudy", "IV", "DynamicGMM"}
    other_names |= {"honest_bounds", "plot_effects", "triangulate", "local_projections"}
    assert set(tm.__all__) == classes | other_names | {"__version__"}
    names = {name for name, item in vars(tm).items() if not inspect.ismodule(item)}
    assert {name for name in names if not name.startswith("_")} <= classes | other_names


@pytest.mark.parametrize("name", PUBLIC)
def test_each_public_name_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted
    assert not failed


def test_importing_loads_no_optional_or_plotting_package():
    code = "import sys, tsmsm_econ as tm\n"
    code += "print(*{'matplotlib', 'sklearn', 'dask', 'numba', 'statsmodels'} & set(sys.modules))"
    assert (
        subprocess.run(
            [sys.executable, "-c", code], capture_output=True, text=True, check=True, cwd=ROOT
        ).stdout
        == "\n"
    )


def test_a_fit_without_factors_compiles_nothing():
    code = """
import sys, tsmsm_econ as tm
simulation = tm.simulate.hidden_factors(40, 20, factors=0, seed=0)
for model, options in ((tm.MSM, {}), (tm.TensorMSM, {"rank": 0})):
    model.from_formula(
        "y ~ a + EntityEffects + TimeEffects", simulation.data, entity="id", time="t",
        propensity=simulation.propensity, history=2,
    ).fit(reps=5, **options).summary()
assert "numba" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT)
