"""Threads for blocks and chunks, with BLAS kept to one thread meanwhile.

Our BLAS calls are small. BLAS's own threads spin between them and take the cores from ours.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache
from typing import TypeVar

import joblib
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

# For a matrix of up to so many rows, starting and stopping BLAS's threads takes longer than they save.
_SERIAL_ROWS = 1000
# So many items wait for a thread, which keeps all busy while the caller takes a result.
_QUEUED_ITEMS = 2

# While the main thread is inside serial_blas: OpenMP's limits as they were before. Otherwise None.
_limits_before: list[int] | None = None


@cache
def _all_libraries() -> ThreadpoolController:
    return ThreadpoolController()


@cache
def _libraries(user_api: str) -> ThreadpoolController:
    return _all_libraries().select(user_api=user_api)


def _blas() -> ThreadpoolController:
    return _libraries("blas")


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _openmp_limits() -> list[int]:
    """The user's own. A BLAS that is built on OpenMP shares its limit, so :func:`serial_blas` may have lowered that."""
    if _limits_before is not None and _in_main_thread():
        return _limits_before
    return [library.get_num_threads() for library in _libraries("openmp").lib_controllers]


def thread_count(requested: int | None) -> int:
    """Resolve ``SolverOptions.n_threads``. The default is the least of the limits that scikit-learn heeds."""
    if requested is not None:
        return int(requested)
    from_environment = _environment_limit()
    if _is_joblib_worker():
        # joblib gives a process its share of the cores through the environment, but has no way to tell a thread.
        has_share = from_environment is not None and _in_main_thread()
        if not has_share:
            return 1

    # OpenMP's is the limit that threadpoolctl sets. That of BLAS will not do, since our own fits lower it.
    limits = _openmp_limits()
    allowed_cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else None
    return min(limit for limit in (*limits, from_environment, _usable_cores(allowed_cores)) if limit)


def _environment_limit() -> int | None:
    """OpenMP reads the variable only when it is loaded. A list has a number for each level of nesting."""
    outermost = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return int(outermost) if outermost.isdecimal() and int(outermost) > 0 else None


def _is_joblib_worker() -> bool:
    backend, _ = joblib.parallel.get_active_backend()
    return bool(backend.nesting_level)


@cache
def _usable_cores(allowed_cores: int | None) -> int:
    """Within the affinity and the cgroup's quota. That reads files, so it is asked anew only for another affinity."""
    return int(joblib.cpu_count())


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS at one thread, in the main thread and in the pools that it starts.

    OpenBLAS has one limit for the whole process. If threads changed it independently, one would read another's
    temporary value and later restore that for good. So other threads leave it alone, and so does the main thread
    while another holds a limit, which threadpoolctl 3.8 shows by ignoring ours.
    """
    global _limits_before
    if _limits_before is not None or not _in_main_thread():
        yield
        return
    _limits_before = _openmp_limits()
    try:
        with _one_blas_thread():
            yield
    finally:
        _limits_before = None


def suitable_threads(n_rows: int) -> AbstractContextManager[None]:
    """Hold BLAS at one thread, unless a matrix of so many rows has enough work for more."""
    return serial_blas() if n_rows <= _SERIAL_ROWS else nullcontext()


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """Limit the libraries that have several threads. If the limit is ignored, another thread holds one: let go."""
    threaded = [library for library in _blas().lib_controllers if (library.get_num_threads() or 1) > 1]
    with ExitStack() as stack:
        if threaded:
            libraries = _blas().select(filepath=[library.filepath for library in threaded])
            stack.enter_context(libraries.limit(limits=1))
            if all(library.get_num_threads() > 1 for library in threaded):
                stack.close()
        yield


def _blas_limits_each_thread() -> bool:
    """MKL's and OpenMP's limits hold for one thread each, so the main thread's does not reach a pool."""
    return any(
        library.internal_api == "mkl" or getattr(library, "threading_layer", None) == "openmp"
        for library in _blas().lib_controllers
    )


def thread_map(function: Callable[[Item], Result], items: Iterable[Item], n_threads: int) -> Iterator[Result]:
    """Like ``map``, in order, with only a few items in flight, so that memory stays bounded and Ctrl-C is prompt."""
    if n_threads == 1:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(n_threads)
    from_main = _in_main_thread()

    def run(item: Item) -> Result:
        with ExitStack() as stack:
            if from_main and _blas_limits_each_thread():
                stack.enter_context(_one_blas_thread())
            return function(item)

    pending: deque[Future[Result]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(run, item))
            if len(pending) > n_threads + _QUEUED_ITEMS:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
