"""What a user meets at the prompt: ``help()`` of every public name, and what every public object prints."""

import dataclasses
import inspect
import re

import pytest

import deeptime_revip as revip
from deeptime_revip import pyemma
from tests.stored.kinds import COUNTS, DTRAJS, KINDS
from tests.test_public_names import HOMES, is_exception

NAMES = [getattr(home, name) for home in HOMES for name in home.__all__ if callable(getattr(home, name))]
CLASSES = [value for value in NAMES if isinstance(value, type) and not is_exception(value)]


def is_ours(value):
    return str(getattr(value, "__module__", "")).startswith("deeptime_revip")


def members(cls):
    """The public methods and properties that this package defines, also on private base classes."""
    for name in dir(cls):
        owner = next(base for base in cls.__mro__ if name in vars(base))
        if not name.startswith("_") and is_ours(owner):
            yield name, getattr(cls, name)


METHODS = {member for cls in CLASSES for _, member in members(cls) if callable(member) and is_ours(member)}
# Users get these from a call, and never make them.
MADE_BY_US = (revip.MBARModel,)
DESCRIBED = [
    value
    for value in (*NAMES, *sorted(METHODS, key=lambda method: method.__qualname__))
    if not is_exception(value) and value not in MADE_BY_US and value.__name__ != "refuse"
]


def documented_names(docstring):
    """Those that head an entry under Parameters or Attributes."""
    sections = re.findall(r"^(?:Parameters|Attributes)\n-+\n(.*?)(?=^\w+\n-+$|\Z)", docstring, re.M | re.S)
    heads = [line.partition(" : ")[0] for section in sections for line in section.splitlines() if line[:1].strip()]
    return {name.strip("* ") for head in heads for name in head.split(",")}


@pytest.mark.parametrize("value", DESCRIBED, ids=lambda value: f"{value.__module__}.{value.__qualname__}")
def test_help_describes_every_parameter_and_the_result(value):
    docstring, signature = inspect.cleandoc(value.__doc__), inspect.signature(value)
    parameters = {name for name in signature.parameters if name != "self" and not name.startswith("_")}
    assert parameters <= documented_names(docstring)
    if inspect.isroutine(value) and signature.return_annotation not in (None, "None") and value is not revip.registered:
        assert "Returns\n---" in docstring


@pytest.mark.parametrize("cls", CLASSES, ids=lambda cls: f"{cls.__module__}.{cls.__name__}")
def test_every_property_has_a_docstring(cls):
    assert [name for name, member in members(cls) if hasattr(member, "__get__") and not member.__doc__] == []


def test_help_of_the_package_opens_with_where_to_start():
    assert "revip.register()" in "\n".join(revip.__doc__.splitlines()[:10])


def parts(value):
    """An object, what it holds of ours, and the items of a collection."""
    if isinstance(value, list | tuple):
        return [part for item in value[:30] for part in parts(item)]
    if not is_ours(type(value)) or isinstance(value, BaseException):
        return []
    held = [getattr(value, name, None) for name in ("report", "model", "revip")]
    return [value, *(part for part in held if is_ours(type(part)))]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", KINDS)
def test_an_object_prints_as_a_few_lines(kind):
    make, _ = KINDS[kind]
    for value in parts(make()):
        text = repr(value)
        assert len(text.splitlines()) <= 8 and len(text) < 700, text
        assert "0x" not in text and "array(" not in text and not text.lstrip("<").startswith("_"), text


@pytest.mark.parametrize("cls", [cls for cls in CLASSES if not dataclasses.is_dataclass(cls)], ids=str)
def test_no_class_leaves_its_printing_to_a_base_class_of_others(cls):
    assert is_ours(cls.__repr__)


@pytest.mark.filterwarnings("ignore")
def test_printing_tells_whether_a_fit_can_be_trusted():
    assert "not fitted" in repr(revip.MaximumLikelihoodMSM(lagtime=3))
    assert "lagtime=3" in repr(revip.MaximumLikelihoodMSM(lagtime=3))
    for make in (
        lambda maxiter: revip.MaximumLikelihoodMSM(maxiter=maxiter).fit(COUNTS),
        lambda maxiter: revip.MaximumLikelihoodMSM(maxiter=maxiter).fit(COUNTS).report,
        lambda maxiter: pyemma.msm.estimate_markov_model(DTRAJS, 1, maxiter=maxiter),
        lambda maxiter: pyemma.msm.ImpliedTimescales(pyemma.msm.MaximumLikelihoodMSM(maxiter=maxiter), 2).fit(DTRAJS),
    ):
        assert "NOT" in repr(make(1))
        assert "NOT" not in repr(make(100)) and "converged" in repr(make(100))


def test_a_report_on_deeptimes_estimator_shows_its_public_class():
    make, _ = KINDS["registered msm"]
    assert repr(make().report).startswith("SolverReport")
