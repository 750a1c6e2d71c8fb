"""Excessive sizes are rejected before any memory is allocated."""

import os
import shutil
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

import tsmsm_econ as tm
from tests.support import (
    KEYS,
    ROOT,
    make_factor_free_panel,
    make_msm,
    make_tensor_msm,
    make_unweighted_msm,
)
from tsmsm_econ.tensor.solvers import read_options

DATA, HUGE = make_factor_free_panel(500, 20), 10**9
FIT = make_msm(DATA).fit(reps=0)
SIMULATION = tm.simulate.hidden_factors(10, 10, seed=0)
IMPUTED = tm.Counterfactual.from_formula(
    "y ~ 1", DATA.assign(a=1 * ((DATA.id < 9) & (DATA.t > 9))), **KEYS, treatment="a"
)
EXCESSIVE_SIZES = {
    "reps": lambda: FIT.model.fit(reps=HUGE),
    "a refit's reps": lambda: FIT.placebo(reps=HUGE),
    "jobs": lambda: FIT.model.fit(n_jobs=HUGE),
    "rank": lambda: make_tensor_msm(DATA).fit(rank=100),
    "history": lambda: make_msm(DATA, history=HUGE),
    "support": lambda: FIT.model.history_support(history=HUGE),
    "contrast": lambda: FIT.contrast(range(HUGE), range(HUGE)),
    "horizon": lambda: FIT.dynamic_effects(HUGE),
    "horizons": lambda: tm.event_study("y", DATA, **KEYS, propensity="a ~ x", horizons=range(HUGE)),
    "one horizon": lambda: tm.event_study("y", DATA, **KEYS, propensity="a ~ x", horizons=[HUGE]),
    "doses": lambda: FIT.dose_response(range(HUGE)),
    "choices": lambda: FIT.sensitivity(history=range(1, HUGE)),
    "lags": lambda: make_unweighted_msm(DATA, f"y ~ a + lag(x, range({HUGE}))"),
    "lag": lambda: make_unweighted_msm(DATA, f"y ~ a + diff(x, {HUGE})"),
    "window": lambda: make_unweighted_msm(DATA, f"y ~ cum(a, {HUGE})"),
    "spline": lambda: make_unweighted_msm(DATA, f"y ~ a + bs(x, df={HUGE})"),
    "terms": lambda: make_unweighted_msm(
        DATA, "y ~ a" + "".join(f" + I(x**{i})" for i in range(500))
    ),
    "products": lambda: make_unweighted_msm(
        DATA, "y ~ a" + "".join(f" * I(x**{i})" for i in range(40))
    ),
    "categories": lambda: make_unweighted_msm(DATA, "y ~ a + C(x)"),
    "interactions": lambda: make_unweighted_msm(DATA, "y ~ a + C(id):C(t)"),
    "digits": lambda: tm.compare([FIT], digits=HUGE),
    "simulation": lambda: tm.simulate.hidden_factors(10**6, 10**5),
    "simulated factors": lambda: tm.simulate.hidden_factors(10**6, 1, factors=1_000),
    "the paper's simulation": lambda: tm.simulate.mandal_parkes(entities=10**6, periods=10**5),
    "true history": lambda: SIMULATION.contrast(range(HUGE), range(HUGE)),
    "never": lambda: SIMULATION.atet(never=HUGE),
    "draws": lambda: IMPUTED.fit(method="parallel", reps=0).placebo_entities(draws=HUGE),
    "cycle": lambda: IMPUTED.fit(cycle=HUGE),
    "NumPy jobs": lambda: FIT.model.fit(n_jobs=np.int64(HUGE)),
    "factors": lambda: FIT.sensitivity(n_factors=[HUGE]),
    "combinations": lambda: FIT.sensitivity(history=range(1, 999), truncate=[0.01] * 999),
    "iterations": lambda: read_options("pgd", {"max_iter": HUGE}),
    "starts": lambda: read_options("sketch", {"starts": HUGE}),
    "patterns": lambda: tm.compare([FIT], keep=range(HUGE)),
}


@pytest.mark.parametrize("name", EXCESSIVE_SIZES)
def test_an_excessive_size_is_rejected_with_its_limit(name):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"limit is \d"):
            EXCESSIVE_SIZES[name]()
        assert tracemalloc.get_traced_memory()[1] < 2**26
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("is_writable", [True, False])
@pytest.mark.slow
def test_compiled_code_runs_with_or_without_a_writable_cache_directory(tmp_path, is_writable):
    package = tmp_path / "tsmsm_econ"
    shutil.copytree(ROOT / "tsmsm_econ", package, ignore=shutil.ignore_patterns("__pycache__"))
    # A file at the directory's path blocks even root, which permissions do not.
    (blocked := package / "tensor" / "__pycache__").touch()
    environment = os.environ | {
        "PYTHONPATH": str(tmp_path),
        "HOME": str(blocked),
        "XDG_CACHE_HOME": str(blocked),
        "NUMBA_CACHE_DIR": str(tmp_path / "cache" if is_writable else blocked),
    }
    code = (
        "import numpy as np; from tsmsm_econ.tensor.kernels import back_solve; "
        "v = np.ones(1); back_solve(np.full((1, 1), 3.0), 1, v); "
        "print(v[0], back_solve.stats.cache_path is not None)"
    )
    run = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, cwd=tmp_path, env=environment
    )
    assert run.stdout.split() == ["3.0", str(is_writable)], run.stderr
    assert any(tmp_path.rglob("*.nbi")) == is_writable
