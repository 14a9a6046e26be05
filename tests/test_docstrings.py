"""Every public function, class and method says what it takes and what it gives."""

import inspect
import pkgutil
import re

import pytest

from tests.released.surface import public_paths

# torch documents these, and a layer's own docstring has its shapes.
INHERITED = {"forward", "extra_repr", "train"}


def callables():
    for path in public_paths():
        thing = pkgutil.resolve_name(path)
        if inspect.isclass(thing):
            ours = [base for base in thing.__mro__ if base.__module__.startswith("dwigeom")]
            for name in {name for base in ours for name in vars(base)} - INHERITED:
                if callable(member := getattr(thing, name)) and name[0] != "_":
                    yield pytest.param(member, id=f"{path}.{name}")
        if callable(thing) and not (inspect.isclass(thing) and issubclass(thing, BaseException)):
            yield pytest.param(thing, id=path)


def lacking(thing):
    text, signature = inspect.getdoc(thing) or "", inspect.signature(thing)
    names = [name for name in signature.parameters if name != "self" and name[0] != "_"]
    faults = [name for name in names if not re.search(rf"(?m)^\s+\**{name}:", text)]
    gives = not inspect.isclass(thing) and signature.return_annotation not in (None, "None")
    return faults + ["Returns"] * (gives and not re.search(r"(Returns|Yields):", text))


@pytest.mark.parametrize("thing", sorted(callables(), key=lambda case: case.id))
def test_it_names_its_arguments_and_its_result(thing):
    assert not lacking(thing)


def test_the_check_can_fail():
    def function(a, b) -> int:
        """Args:
        b: only this one.
        """

    assert lacking(function)[0] == "a" and lacking(function)[-1] == "Returns"
