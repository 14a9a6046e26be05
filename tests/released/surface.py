"""Describe what programs can depend on: names, arguments, flags, and a network's answers."""

import argparse
import dataclasses
import inspect
import pkgutil
from importlib import import_module

import torch

import dwigeom
from dwigeom import datasets, models
from dwigeom.cli.arguments import build_parser
from dwigeom.geometry import Grid


def arguments(function):
    """Return "name" for a required argument and "name=" for another, with Python's / and *."""
    words, previous = [], None
    for parameter in inspect.signature(function).parameters.values():
        kind = parameter.kind
        if previous == parameter.POSITIONAL_ONLY != kind:
            words.append("/")
        if kind == parameter.KEYWORD_ONLY and previous not in (kind, parameter.VAR_POSITIONAL):
            words.append("*")
        stars = {parameter.VAR_POSITIONAL: "*", parameter.VAR_KEYWORD: "**"}.get(kind, "")
        words.append(stars + parameter.name + "=" * (parameter.default is not parameter.empty))
        previous = kind
    return " ".join(words + ["/"] * (previous == inspect.Parameter.POSITIONAL_ONLY))


def describe(path, thing):
    """Map `path`, and each public member if it is a class, to its arguments or to None."""
    if not inspect.isclass(thing):
        return {path: arguments(thing) if inspect.isfunction(inspect.unwrap(thing)) else None}
    found = {path: None if issubclass(thing, BaseException) else arguments(thing)}
    ours = [base for base in thing.__mro__ if base.__module__.startswith("dwigeom")]
    for name in {name for base in ours for name in vars(base)}:
        if not name.startswith("_") or name in ("__call__", "__getitem__"):
            member = getattr(thing, name)
            found[f"{path}.{name}"] = arguments(member) if callable(member) else None
    if dataclasses.is_dataclass(thing):
        fields = (field.name for field in dataclasses.fields(thing))
        found |= {f"{path}.{name}": None for name in fields if not name.startswith("_")}
    return found


def public_paths():
    packages = [f"dwigeom.{m.name}" for m in pkgutil.iter_modules(dwigeom.__path__) if m.ispkg]
    return [
        f"{package}:{name}"
        for package in ["dwigeom", *packages]
        for name in getattr(import_module(package), "__all__", ())
    ]


def flags():
    """Map "command --flag" to whether it is required, how many values it takes, and its choices."""
    found, parsers = {}, [("dwigeom", build_parser())]
    for command, parser in parsers:
        positionals = (action for action in parser._actions if not action.option_strings)
        places = {action: [f"#{place}"] for place, action in enumerate(positionals, 1)}
        for action in parser._actions:
            if isinstance(action, argparse._SubParsersAction):
                parsers += action.choices.items()
            for flag in action.option_strings or places[action]:
                found[f"{command} {flag}"] = {
                    "required": action.required,
                    "switch": action.nargs == 0,
                    "choices": action.choices and list(action.choices),
                }
    return found


def answer(model):
    """Return a network's displacements or probabilities, at some voxels of drawn brains."""
    moving, fixed = (datasets.simulate(seed, voxel_size=8).scan for seed in (0, 1))
    with torch.no_grad():
        if isinstance(model, models.SegmentationNetwork):
            dense = model.predict(model.features(fixed), torch.tensor(fixed.mask))
        else:
            grid = Grid(fixed.data.shape, fixed.affine)
            dense = model.flows(model.features(moving), model.features(fixed), grid)[0].displacement
    return dense[4:-4:3, 4:-4:3, 4:-4:3].numpy()
