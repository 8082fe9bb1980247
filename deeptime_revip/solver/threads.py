"""Threads for blocks and chunks, with BLAS kept to one thread meanwhile.

Our BLAS calls are small. BLAS's own threads spin between them and take the cores from ours.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import joblib
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_lock = threading.Lock()
_saved: list[list[int]] = []  # BLAS's settings as each running fit found them; the first are the user's


@cache
def _blas_libraries() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


@cache
def _cores() -> int:
    return int(joblib.cpu_count())


def thread_count(requested: int | None) -> int:
    """Resolve ``SolverOptions.n_threads``."""
    return _cores() if requested is None else int(requested)


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS at one thread. The last of any overlapping uses restores the settings that the first found."""
    libraries = _blas_libraries()
    with _lock:
        _saved.append([library.get_num_threads() for library in libraries])
    try:
        for library in libraries:
            library.set_num_threads(1)
        yield
    finally:
        with _lock:
            for library, count in zip(libraries, _saved.pop(), strict=True):
                library.set_num_threads(count)


def thread_map(function: Callable[[Item], Result], items: Iterable[Item], n_threads: int) -> Iterator[Result]:
    """Like ``map``, in order, with only a few items in flight, so that memory stays bounded and Ctrl-C is prompt."""
    if n_threads == 1:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(n_threads)
    pending: deque[Future[Result]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > 2 * n_threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def interruptible(call: Callable[[], Result]) -> Result:
    """Run a long call that releases the interpreter lock. On Ctrl-C it is abandoned, and ends in the background."""
    future: Future[Result] = Future()

    def run() -> None:
        try:
            future.set_result(call())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    while not wait([future], timeout=0.1).done:  # on Windows, a wait without a timeout hears no signal
        pass
    return future.result()
