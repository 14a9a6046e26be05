"""Checking settings from a file against the annotations of whatever they are for."""

import inspect
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from typing import Annotated, Any

from annotated_types import Interval

from dwigeom.io.errors import InputError

Count = Annotated[int, Interval(ge=1, lt=2**40)]
Natural = Annotated[int, Interval(ge=0, lt=2**40)]
Positive = Annotated[float, Interval(gt=0, lt=2**40)]
NonNegative = Annotated[float, Interval(ge=0, lt=2**40)]
Directions = Annotated[int, Interval(ge=6, le=256)]


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put the name of a file or folder before the message of any refusal."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from error.__cause__


def _fields(target: Any) -> dict[str, Any]:
    """Return each argument's type and default. `**common` stands for those of the class above."""
    fields = {
        name: (argument.annotation, ... if argument.default is argument.empty else argument.default)
        for name, argument in inspect.signature(target).parameters.items()
    }
    if fields.pop("common", None):
        return _fields(target.__base__) | fields
    return fields


def check_settings(target: Callable, given: Any, table: str = "") -> dict[str, Any]:
    """Return all the arguments of `target`, defaults included, or name the one that is wrong."""
    import pydantic  # slow to import, and shipped weights need no check
    from pydantic_core import to_json

    fields = _fields(target)
    config = pydantic.ConfigDict(strict=True, extra="forbid", allow_inf_nan=False)
    schema = pydantic.create_model("Settings", __config__=config, **fields)
    try:  # as JSON, where a list may stand for a tuple, but text not for a number
        return dict(schema.model_validate_json(to_json(given, fallback=repr)))
    except pydantic.ValidationError as errors:
        error = min(errors.errors(), key=lambda error: error["type"] == "missing")
    key = "".join(map(str, error["loc"][:1]))
    rule = re.sub(r"^\w+ should| after validation.*", "", error["msg"])
    guesses = " or ".join(get_close_matches(key, fields, 1) or fields)
    complaint = {
        "missing": "is missing",
        "extra_forbidden": f"is not a setting; did you mean {guesses}?",
    }.get(error["type"], f"must{rule}, not {error['input']!r}")
    raise InputError(f"{table}.{key}".strip(".") + f" {complaint}")


def check_format(found: Any, newest: int, path: object) -> None:
    """Refuse a file of ours whose format version this release cannot read."""
    if type(found) is not int or found < 1:
        raise InputError(f"{path}: its format must be a number such as {newest}, not {found!r}")
    if found > newest:
        raise InputError(f"{path}: has format {found}, from a newer dwigeom; upgrade to read it")
