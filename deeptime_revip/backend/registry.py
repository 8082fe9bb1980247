"""Putting the replacements into their hosts, and taking them out.

They replace functions that a host looks up when it calls them, and methods of its classes, never a class. So it does
not matter what was imported first. This module imports no host, and not NumPy either.
"""

import functools
import importlib
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType, FunctionType
from typing import Any

from .._public import public
from ..solver.options import SolverOptions, as_options
from .import_watch import ImportWatch

#: For each host: the module that shows that it has been imported, and ours with the ``replacements()`` for it.
_HOSTS = {"deeptime.markov.msm": ".deeptime_host", "pyemma.thermo.estimators": ".pyemma_host"}
_INHERITED = object()

_lock = threading.RLock()
_originals: dict[tuple[object, str], Any] = {}
_options: SolverOptions | None = None  # None while not registered
_bypassed = ContextVar("bypassed", default=False)


def _new_lock() -> None:
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_lock)


def _for_hidden_model() -> bool:
    """Whether deeptime's code for hidden models is the caller, directly or through deeptime and us.

    Their counts are often nearly one-way. The exact optimum then has probabilities like 1e-290, which the later steps
    of those fits cannot handle, and with a handful of states there is no time to gain.
    """
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and (module := str(frame.f_globals.get("__name__"))).startswith("deeptime"):
        if module.startswith("deeptime.markov.hmm"):
            return True
        frame = frame.f_back
    return False


def _routed(replacement: Callable[..., Any], original: Callable[..., Any]) -> Callable[..., Any]:
    serves_hidden = getattr(replacement, "serves_hidden_models", False)

    @functools.wraps(original)
    def route(*args: Any, **kwargs: Any) -> Any:
        plain = _options is None or _bypassed.get() or (not serves_hidden and _for_hidden_model())
        return (original if plain else replacement)(*args, **kwargs)

    return route


def _patch_hosts() -> None:
    """Those that have been imported. Our tables are imported outside the lock, as an import may wait for a thread."""
    tables = [importlib.import_module(table, __package__) for host, table in _HOSTS.items() if host in sys.modules]
    with _lock:
        for table in tables if _options is not None else ():
            for (owner, name), replacement in table.replacements().items():
                if (owner, name) not in _originals:
                    _originals[owner, name] = vars(owner).get(name, _INHERITED)
                    routed = isinstance(replacement, FunctionType)
                    setattr(owner, name, _routed(replacement, getattr(owner, name)) if routed else replacement)


_watch = ImportWatch(("deeptime", "pyemma", "deeptime_revip"), _patch_hosts)


def register_on_import(solver: SolverOptions | None = None) -> None:
    """Register in the hosts that are there, and in the others once something imports them."""
    global _options
    with _lock:
        _options = as_options(solver)
        _watch.install()
    _patch_hosts()


@public
def register(solver: SolverOptions | None = None) -> None:
    """Make deeptime's own estimators use the interior-point solver, in this process.

    PyEMMA's do too, whether it is imported before or after. Calling it again only changes the options.

    Parameters
    ----------
    solver : SolverOptions, optional
        The options for every fit that is handed over.

    Examples
    --------
    >>> import deeptime_revip as revip
    >>> revip.register()
    >>> revip.is_registered()
    True
    >>> revip.unregister()
    """
    importlib.import_module("deeptime.markov.msm")
    register_on_import(solver)


@public
def unregister() -> None:
    """Give the hosts back the very objects that :func:`register` replaced. Does nothing if not registered."""
    global _options
    with _lock:
        _options = None
        _watch.remove()
        while _originals:
            (owner, name), original = _originals.popitem()
            if original is _INHERITED:
                delattr(owner, name)
            else:
                setattr(owner, name, original)


@public
def is_registered() -> bool:
    """Whether deeptime's estimators use the interior-point solver."""
    return _options is not None


def current_options() -> SolverOptions:
    """The options under which the hosts' own estimators run, or would by default."""
    return _options or SolverOptions()


_open_blocks: list[tuple[object, SolverOptions]] = []
_before_blocks: SolverOptions | None = None


@public
@contextmanager
def registered(solver: SolverOptions | None = None) -> Iterator[None]:
    """Register within a ``with`` block, and then restore the registration and options that held before.

    Blocks in several threads may overlap. The last one to end restores what the first one found.
    """
    global _before_blocks
    block = object(), as_options(solver)
    with _lock:
        _before_blocks = _before_blocks if _open_blocks else _options
        _open_blocks.append(block)
    try:
        register(solver)
        yield
    finally:
        with _lock:
            _open_blocks.remove(block)
            options = _open_blocks[-1][1] if _open_blocks else _before_blocks
            if options is None:
                unregister()
            else:
                register_on_import(options)


@contextmanager
def unregistered() -> Iterator[None]:
    """Run the hosts' own solvers within a ``with`` block, in this thread only."""
    token = _bypassed.set(True)
    try:
        yield
    finally:
        _bypassed.reset(token)
