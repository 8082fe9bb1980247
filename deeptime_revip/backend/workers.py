"""Taking the registration along into other processes.

It travels with the work, and never with an estimator, so no pickle that a user stores knows of it.

- A new process starts as its parent is.
- A pool's worker outlives a registration. So once it is set up it drops the one that it started with, and each task
  that is sent while we are registered brings its own. ``dask_workers.py`` does the same for Dask's workers.

Like ``registry.py``, this imports neither a host nor NumPy, since the work may need neither.
"""

import sys
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from types import ModuleType
from typing import Any, TypeAlias

from ..solver.options import SolverOptions
from . import registry
from .registry import Patches, Wrapped

#: :class:`SolverOptions` as a dict, since unpickling that public class would import the hosts.
Options: TypeAlias = dict[str, Any]
Function: TypeAlias = Callable[..., Any]

#: ``multiprocess`` is a copy of ``multiprocessing`` that PyEMMA uses.
_MULTIPROCESSING = ("multiprocessing", "multiprocess")
_EXECUTORS = ("concurrent.futures.process", "joblib.externals.loky.process_executor", "loky.process_executor")
#: The modules and names of the functions that the workers of those pools run, and the place of their initializer.
_WORKER_LOOPS = {
    *((f"{package}.pool", "worker") for package in _MULTIPROCESSING),
    *((module, "_process_worker") for module in _EXECUTORS),
}
_INITIALIZER = 2
_DASK_WORKER_LOOP = ("distributed.process", "_run")


def options_to_send() -> Options:
    return asdict(registry.current_options())


def _register(options: Options) -> None:
    registry.register(SolverOptions(**options))


def _run_task(options: Options, function: Function, /, *args: object, **kwargs: object) -> object:
    with registry.registered(SolverOptions(**options)):
        return function(*args, **kwargs)


def _as_task(function: Function) -> Function:
    return partial(_run_task, options_to_send(), function)


def _submit(original: Function, executor: object, function: Function, /, *args: object, **kwargs: object) -> object:
    return original(executor, _as_task(function), *args, **kwargs)


def _for_pool(pool: object, function: Function) -> Function:
    """Threads share this process's registration."""
    has_threads = any(kind.__name__ == "ThreadPool" for kind in type(pool).__mro__)
    return function if has_threads else _as_task(function)


def _apply_async(original: Function, pool: object, func: Function, *args: object, **kwargs: object) -> object:
    return original(pool, _for_pool(pool, func), *args, **kwargs)


def _map_tasks(original: Function, pool: object, job: object, func: Function, iterable: object) -> object:
    """Behind every kind of map. Here ``func`` is called once for a whole chunk of items."""
    return original(pool, job, _for_pool(pool, func), iterable)


class CallOnArrival:
    """Unpickling it makes a call."""

    def __init__(self, function: Function, *args: object) -> None:
        self.call = function, args

    def __reduce__(self) -> tuple[object, ...]:
        return self.call


def _preparation_data(spawn: ModuleType, original: Function, *args: object) -> dict[str, object]:
    """What a spawned process reads before it imports the user's script. It ignores keys that it does not know."""
    data: dict[str, object] = original(*args)
    # Only with its parent's search path is it sure to find this package.
    find_us = CallOnArrival(spawn.prepare, {"sys_path": data["sys_path"]})
    data["deeptime_revip"] = [find_us, CallOnArrival(_register, options_to_send())]
    return data


def _initialize_worker(initializer: Function | None, *args: object) -> None:
    inherited = registry.current_options()
    if initializer is not None:
        initializer(*args)
    if registry.current_options() is inherited:  # one that the initializer has made is meant to last
        registry.unregister()


def _run_dask_worker(loop: Function, /, *args: object, **kwargs: object) -> None:
    registry.unregister()
    loop(*args, **kwargs)


def _start(original: Function, process: Any) -> None:
    target = getattr(process, "_target", None)
    name = getattr(target, "__module__", None), getattr(target, "__name__", None)
    if name in _WORKER_LOOPS:
        arguments = list(process._args)
        arguments[_INITIALIZER] = partial(_initialize_worker, arguments[_INITIALIZER])
        process._args = tuple(arguments)
    elif name == _DASK_WORKER_LOOP:
        process._target = partial(_run_dask_worker, process._target)
    original(process)


def patches() -> Patches:
    """For the modules that have been imported."""
    table: list[tuple[str, str, str, Function]] = [
        (module, "ProcessPoolExecutor", "submit", _submit) for module in _EXECUTORS
    ]
    found: Patches = {}
    for package in _MULTIPROCESSING:
        table.append((f"{package}.process", "BaseProcess", "start", _start))
        table.append((f"{package}.pool", "Pool", "apply_async", _apply_async))
        table.append((f"{package}.pool", "Pool", "_guarded_task_generation", _map_tasks))
        spawn = sys.modules.get(f"{package}.spawn")
        if spawn is not None and hasattr(spawn, "prepare"):
            found[spawn, "get_preparation_data"] = Wrapped(partial(_preparation_data, spawn))
    return found | wrapped_methods(table)


def wrapped_methods(table: list[tuple[str, str, str, Function]]) -> Patches:
    """From the names of a module, a class and a method, with our function, where that method is there."""
    found: Patches = {}
    for module, class_name, method, function in table:
        owner = getattr(sys.modules.get(module), class_name, None)
        if hasattr(owner, method):
            found[owner, method] = Wrapped(function)
    return found
