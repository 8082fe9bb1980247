"""Public names: where they pickle, that their examples run, and that their old names still resolve."""

import doctest
import importlib
import pickle
import pkgutil
import subprocess
import sys

import pytest

import deeptime_revip as revip
from deeptime_revip import _moved, datasets, exceptions, pyemma

HOMES = revip, datasets, pyemma, pyemma.msm, pyemma.thermo
PUBLIC = [
    pytest.param(home, getattr(home, name), id=f"{home.__name__}.{name}")
    for home in HOMES
    for name in home.__all__
    if callable(getattr(home, name))
]


def is_exception(value):
    return isinstance(value, type) and issubclass(value, BaseException)


@pytest.mark.parametrize(("home", "value"), PUBLIC)
def test_a_public_name_pickles_under_its_public_module(home, value):
    module = exceptions if is_exception(value) else home
    assert pickle.dumps(value, protocol=0).startswith(f"c{module.__name__}\n{value.__name__}\n".encode())


@pytest.mark.parametrize(("home", "value"), PUBLIC)
def test_its_examples_run(home, value):
    """doctest looks for them only in the module that a class names, where it does not find those of the methods."""
    runner = doctest.DocTestRunner()
    for example in doctest.DocTestFinder().find(value, module=False, globs={}):
        runner.run(example)
    assert runner.failures == 0


def test_every_warning_and_error_is_defined_in_exceptions():
    names = [found.name for found in pkgutil.walk_packages(revip.__path__, "deeptime_revip.")]
    values = [value for name in names for value in vars(importlib.import_module(name)).values()]
    ours = {value.__module__ for value in values if is_exception(value) and value.__module__.startswith(revip.__name__)}
    assert ours == {exceptions.__name__}


@pytest.mark.parametrize("old_name", _moved.MOVED)
def test_an_old_name_resolves_as_a_pickle_would_ask_for_it(old_name):
    module, _, name = f"deeptime_revip.{old_name}".rpartition(".")
    assert pickle.loads(f"c{module}\n{name}\n.".encode()) is _moved.resolve(_moved.MOVED[old_name])


@pytest.mark.parametrize("module", ["estimators.tram", "pyemma._thermo"])
def test_an_old_name_resolves_before_anything_was_imported(module):
    code = f"import pickle; print(pickle.loads(b'cdeeptime_revip.{module}\\nTRAM\\n.').__name__)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "TRAM"
