"""Run one function over many tasks, on whichever joblib back end the caller has chosen."""

import functools
import importlib.util
import math
import pickle
import sys
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController
lazy import joblib

from .._typing import Array
from ..validation import MAX_BY_OPTION, check_limit

_BATCHES_PER_WORKER = 12
_shared_by_token: dict[str, Any] = {}
# One entry for each active `limit_blas_threads` context. All refer to the first context's limiter.
_open_limits: list[AbstractContextManager[object]] = []
_limits_lock = threading.Lock()


@dataclass(frozen=True)
class Workers:
    """The number of jobs, and whether to show a progress bar (None: in interactive sessions)."""

    n_jobs: int | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        if isinstance(self.n_jobs, int | np.integer):
            check_limit("n_jobs", int(self.n_jobs), MAX_BY_OPTION["n_jobs"])

    def with_jobs(self, n_jobs: int | None) -> Workers:
        """Return a copy with `n_jobs` replaced, or `self` if `n_jobs` is None."""
        return self if n_jobs is None else Workers(n_jobs, self.progress)

    def map[Shared, Task, Result](
        self,
        function: Callable[[Shared, Task], Result],
        shared: Shared,
        tasks: Sequence[Task],
        label: str,
    ) -> list[Result]:
        """Return `function(shared, task)` for each task, in order."""
        # Without ipywidgets, tqdm.auto emits a warning in a notebook.
        has_widgets = "ipykernel" in sys.modules and importlib.util.find_spec("ipywidgets")
        tqdm = importlib.import_module("tqdm.auto" if has_widgets else "tqdm.std").tqdm
        show_progress = _is_interactive() if self.progress is None else self.progress
        results: list[Result] = []
        with (
            limit_blas_threads(),
            tqdm(total=len(tasks), desc=label, disable=not show_progress, leave=False) as bar,
        ):
            for batch in self._run_batches(function, shared, tasks):
                results += batch
                bar.update(len(batch))
        return results

    def _run_batches[Shared, Task, Result](
        self, function: Callable[[Shared, Task], Result], shared: Shared, tasks: Sequence[Task]
    ) -> Iterator[list[Result]]:
        backend, configured_jobs = joblib.parallel.get_active_backend()
        n_jobs = self.n_jobs if self.n_jobs is not None else configured_jobs
        if n_jobs is None and type(backend).__name__.startswith("Dask"):
            n_jobs = -1
        worker_count = joblib.effective_n_jobs(1 if n_jobs is None else n_jobs)
        if worker_count == 1:
            yield from ([function(shared, task)] for task in tasks)
            return
        # As one array, the shared data is memory-mapped by loky and scattered once by dask. As an
        # object it would be pickled again for every batch. The wrapper lets it hold a classifier
        # that was defined in a notebook.
        picklable = joblib.wrap_non_picklable_objects(shared, keep_wrapper=False)
        payload = np.frombuffer(pickle.dumps(picklable, pickle.HIGHEST_PROTOCOL), dtype=np.uint8)
        token = uuid.uuid4().hex
        batch_size = math.ceil(len(tasks) / (worker_count * _BATCHES_PER_WORKER))
        can_stream = getattr(backend, "supports_return_generator", False)
        parallel = joblib.Parallel(
            n_jobs, batch_size=1, return_as="generator" if can_stream else "list"
        )
        try:
            yield from parallel(
                joblib.delayed(_run_batch)(
                    function, token, payload, tasks[start : start + batch_size]
                )
                for start in range(0, len(tasks), batch_size)
            )
        finally:
            _shared_by_token.pop(token, None)


@contextmanager
def limit_blas_threads() -> Iterator[None]:
    """Limit BLAS to one thread: the matrices are small, and rounding is then reproducible."""
    # Freeing a 16 MiB block raises glibc's mmap threshold, so that smaller arrays reuse heap
    # memory. Page faults otherwise take a fifth of each replicate's time.
    np.empty(2**24, np.uint8)
    with _limits_lock:
        limiter = _get_controller().limit(limits=1, user_api="blas")
        _open_limits.append(_open_limits[0] if _open_limits else limiter)
    try:
        with limiter:
            yield
    finally:
        # The limit may be process-wide. If contexts overlap in threads, a later one restores an
        # earlier one's limit of 1, so the last to exit must restore the original thread count.
        with _limits_lock:
            if (first_limiter := _open_limits.pop()) is not limiter and not _open_limits:
                with first_limiter:
                    pass


@functools.cache
def _get_controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)

    return ThreadpoolController()


def _run_batch[Shared, Task, Result](
    function: Callable[[Shared, Task], Result], token: str, payload: Array, tasks: Sequence[Task]
) -> list[Result]:
    """Run `tasks` in a worker. The pickled `payload` is loaded once for each `token`."""
    if (shared := _shared_by_token.get(token)) is None:
        _shared_by_token.clear()
        shared = _shared_by_token[token] = pickle.loads(payload.data)
    with limit_blas_threads():
        return [function(shared, task) for task in tasks]


def _is_interactive() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
