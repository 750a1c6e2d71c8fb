import os
import signal
import subprocess
import sys

import joblib
import numpy as np
import pandas as pd
import psutil
import pytest

import tsmsm_econ as tm
from tests.dgp.warning_cases import make_staggered_panel as staggered_panel
from tests.support import (
    KEYS,
    PROPENSITY,
    assert_close,
    make_factor_free_panel,
    make_msm,
    make_panel,
    make_tensor_msm,
)

JOB = """
import tsmsm_econ as tm
simulation = tm.simulate.hidden_factors(40, 14, seed=0)
model = tm.MSM.from_formula("y ~ a", simulation.data, entity="id", time="t", treatment="a")
model.fit(reps=50, n_jobs=2)
print("started", flush=True)
try:
    model.fit(reps=100_000, n_jobs=2)
except KeyboardInterrupt:
    print("interrupted", flush=True)
    input()
"""


@pytest.mark.slow
def test_dask_gives_the_same_numbers_and_gets_the_arrays_once(monkeypatch):
    distributed = pytest.importorskip("distributed")
    model, sizes = make_tensor_msm(make_panel()), {"heterogeneity": "entity"}
    serial = model.fit(**sizes, reps=30, seed=1)
    data = staggered_panel(0)
    study = tm.triangulate("y ~ 1", data, **KEYS, treatment="a", estimators="two-way", reps=0)
    table = study.backtest(4, seed=0, reps=4)
    scattered, scatter = [], distributed.Client.scatter

    def count_scatter(client, data, *args, **kwargs):
        if isinstance(data, np.ndarray):
            scattered.append(data.nbytes)
        return scatter(client, data, *args, **kwargs)

    monkeypatch.setattr(distributed.Client, "scatter", count_scatter)
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "dashboard_address": None,
        "host": "127.0.0.1",
    }
    with (
        distributed.LocalCluster(**options) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        remote = model.fit(**sizes, reps=30, seed=1)
        validated = model.fit(rank=1, reps=0).selection
        pd.testing.assert_frame_equal(study.backtest(4, seed=0, reps=4), table, rtol=1e-12)
    assert_close(remote.atet().draws, serial.atet().draws, rtol=1e-13)
    pd.testing.assert_frame_equal(remote.selection, serial.selection, rtol=1e-13, atol=1e-13)
    pd.testing.assert_frame_equal(validated, model.fit(rank=1, reps=0).selection, rtol=1e-13)
    assert len(scattered) == 3  # The cross-validation, the bootstrap and the backtest.


@pytest.mark.parametrize("backend", ["threading", "multiprocessing"])
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_the_callers_back_end_gives_the_same_numbers(backend):
    model = make_tensor_msm(make_panel())
    serial = model.fit(rank=2, penalty=0.3, reps=8, seed=1)
    with joblib.parallel_config(backend=backend, n_jobs=2):
        np.testing.assert_array_equal(
            model.fit(rank=2, penalty=0.3, reps=8, seed=1).bse, serial.bse
        )


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
@pytest.mark.slow
def test_an_interrupt_leaves_no_workers_behind():
    def restore_default_handler():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        [sys.executable, "-c", JOB], preexec_fn=restore_default_handler, **pipes
    ) as job:
        try:
            assert job.stdout.readline() == "started\n"
            children = psutil.Process(job.pid).children()
            workers = [p for p in children if "LokyProcess" in " ".join(p.cmdline())]
            assert len(workers) == 2
            idle = workers[0].cpu_times().user
            while workers[0].cpu_times().user < idle + 0.3:
                assert job.poll() is None
            job.send_signal(signal.SIGINT)
            assert job.stdout.readline() == "interrupted\n"
            # The interpreter is still running, as a notebook's would be.
            assert psutil.wait_procs(workers, timeout=30)[1] == []
        finally:
            for child in psutil.Process(job.pid).children():
                child.kill()
            job.kill()


@pytest.mark.slow
def test_a_classifier_that_standard_pickle_rejects_is_sent_to_the_workers():
    pytest.importorskip("sklearn")
    from sklearn.linear_model import LogisticRegression
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import FunctionTransformer

    data = make_factor_free_panel()
    method = make_pipeline(FunctionTransformer(lambda x: x / 2), LogisticRegression())
    weights = tm.IPW.from_formula(PROPENSITY, data, **KEYS, method=method)
    fits = [make_msm(data, propensity=weights).fit(reps=4, seed=0, n_jobs=n) for n in (1, 2)]
    assert_close(fits[0].bse, fits[1].bse)


def test_overlapping_fits_in_threads_leave_blas_as_it_was():
    script = """
import concurrent.futures, scipy.linalg, threadpoolctl
from tsmsm_econ.inference.parallel import limit_blas_threads
def threads():
    return [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
pools = [concurrent.futures.ThreadPoolExecutor(1) for _ in range(2)]
before, fits = threads(), [limit_blas_threads(), limit_blas_threads()]
for pool, fit in zip(pools, fits):
    pool.submit(fit.__enter__).result()
for pool, fit in zip(pools, fits):
    pool.submit(fit.__exit__, None, None, None).result()
assert threads() == before, (before, threads())
with limit_blas_threads():
    assert set(threads()) == {1}
"""
    # In a separate process, as threadpoolctl ignores all but the first thread that set a limit.
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2", "OMP_NUM_THREADS": "2"}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)
