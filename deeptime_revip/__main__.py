"""The command line. It imports nothing heavy itself, so that a script finds the process as Python would leave it."""

import builtins
import os
import pkgutil
import runpy
import sys
from importlib.machinery import SourceFileLoader, SourcelessFileLoader
from types import ModuleType

from . import __version__
from .backend.registry import register

USAGE = """usage: python -m deeptime_revip [--version] [script.py | -m module] [arguments ...]

Runs a script or a module with the interior-point solver registered in deeptime and in PyEMMA.
With no arguments, fits the built-in systems with both solvers and prints the comparison."""


def _new_main() -> ModuleType:
    """The script's module stays ``__main__`` to the end, so that its classes still pickle in ``atexit``."""
    module = ModuleType("__main__")
    vars(module).update(__builtins__=builtins, __annotations__={})
    sys.modules[f"{__package__}._launcher"] = sys.modules["__main__"]  # which keeps this module alive
    sys.modules["__main__"] = module
    return module


def _run_module(name: str, alter_argv: bool) -> None:
    _new_main()
    runpy._run_module_as_main(name, alter_argv)  # type: ignore[attr-defined]  # what ``python -m`` itself calls


def _run_script(path: str) -> None:
    """As ``python path`` would. Unless Python runs with ``-P``, the script's folder replaces the first search path."""
    path = os.path.abspath(path)
    safe_path = getattr(sys.flags, "safe_path", False)
    if pkgutil.get_importer(path) is not None:  # a folder or an archive with a __main__.py
        sys.path[: 0 if safe_path else 1] = [path]
        _run_module("__main__", alter_argv=False)
        return
    if not safe_path:
        sys.path[0] = os.path.dirname(os.path.realpath(path))
    if path.endswith(".pyc"):
        loader: SourceFileLoader | SourcelessFileLoader = SourcelessFileLoader("__main__", path)
        code = loader.get_code("__main__")
    else:
        loader = SourceFileLoader("__main__", path)
        code = compile(loader.get_data(path), path, "exec", dont_inherit=True)
    namespace = vars(_new_main())
    namespace.update(__file__=path, __cached__=None, __loader__=loader)
    assert code is not None
    exec(code, namespace)


def main(arguments: list[str]) -> int:
    if not arguments:
        from .comparison.demonstration import demonstrate

        demonstrate()
    elif arguments[0] in ("-h", "--help"):
        print(USAGE)
    elif arguments[0] in ("-V", "--version"):
        print(f"deeptime_revip {__version__}")
    elif arguments[0] == "-m" and len(arguments) > 1:
        register()
        sys.argv = arguments[1:]
        _run_module(arguments[1], alter_argv=True)
    elif arguments[0].startswith("-") or not os.path.exists(arguments[0]):
        problem = "not understood" if arguments[0].startswith("-") else "no such file"
        print(f"{arguments[0]}: {problem}\n{USAGE}", file=sys.stderr)
        return 2
    else:
        register()
        sys.argv = arguments
        _run_script(arguments[0])
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
