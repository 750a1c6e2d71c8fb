"""Formulas and queries resolve the names that their caller imported with `lazy import`."""

import pickle
import sys

import pytest

import tsmsm_econ as tm
from tests.support import KEYS, assert_close, make_factor_free_panel

DATA = make_factor_free_panel()


@pytest.fixture
def evaluate_lazily(tmp_path, monkeypatch):
    """Evaluate an expression in a namespace whose lazy imports are still unresolved."""
    (tmp_path / "user_helpers.py").write_text("CUTOFF = 5\ndef square(x): return x**2\n")
    monkeypatch.syspath_prepend(tmp_path)
    namespace = {"tm": tm, "DATA": DATA, "OPTIONS": KEYS | {"treatment": "a"}}
    imports = (
        "lazy import user_helpers\n"
        "lazy from user_helpers import CUTOFF, square\n"
        "lazy import unused_missing_module\n"
    )
    exec(imports, namespace)
    assert "user_helpers" not in sys.modules
    yield lambda expression: eval(expression, namespace)
    sys.modules.pop("user_helpers", None)


@pytest.mark.parametrize("term", ["user_helpers.square(x)", "square(x)"])
def test_a_model_with_a_lazily_imported_function_pickles(term, evaluate_lazily):
    model = evaluate_lazily(f"tm.MSM.from_formula('y ~ a + {term}', DATA, **OPTIONS)")
    actual = pickle.loads(pickle.dumps(model)).fit(reps=0)
    expected = tm.MSM.from_formula("y ~ a + I(x**2)", DATA, **KEYS, treatment="a").fit(reps=0)
    assert_close(actual.params, expected.params)


def test_a_query_reads_a_lazily_imported_variable(evaluate_lazily):
    model = evaluate_lazily("tm.MSM.from_formula('y ~ a', DATA, **OPTIONS, subset='t > @CUTOFF')")
    assert model.fit(reps=0).nobs == (DATA["t"] > 5).sum()
