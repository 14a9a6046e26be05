"""Weights and checkpoints on disk: safetensors with a JSON header, so that no file runs code."""

import json
from pathlib import Path
from typing import Any

import safetensors.torch
from torch import Tensor

from dwigeom import __version__
from dwigeom.io import InputError
from dwigeom.io.atomic import atomic
from dwigeom.io.settings import check_format
from dwigeom.models.migration import Tables, migrated_header, migrated_tensor

Tensors = dict[str, Tensor]
FORMATS = {"weights": 2, "checkpoint": 3}
WEIGHTS_FILE = "weights.safetensors"
MALFORMED: Any = (LookupError, TypeError, ValueError, AttributeError, RuntimeError)


def write_tensors(path: Path, kind: str, tensors: Tensors, facts: Tables) -> None:
    header = {"kind": kind, "format": FORMATS[kind], "dwigeom": __version__, **facts}
    tensors = {key: value.detach().cpu().contiguous().clone() for key, value in tensors.items()}
    with atomic(path) as scratch:
        scratch.write_bytes(safetensors.torch.save(tensors, {"dwigeom": json.dumps(header)}))


def read_header(path: Path, kind: str) -> Tables:
    try:
        with safetensors.safe_open(path, "pt") as file:
            header = migrated_header(json.loads(file.metadata()["dwigeom"]))
    except (safetensors.SafetensorError, OSError, *MALFORMED) as error:
        raise InputError(
            f"{path}: is damaged, or is not a dwigeom {kind} file ({error})"
        ) from error
    if header["kind"] != kind:
        raise InputError(f"{path}: is a {header['kind']} file, not a {kind} file")
    check_format(header["format"], FORMATS[kind], path)
    return header


def read_tensors(path: Path, kind: str) -> tuple[Tensors, Tables]:
    header, tensors = read_header(path, kind), safetensors.torch.load(path.read_bytes())
    return dict(migrated_tensor(*item) for item in tensors.items()), header
