"""Any spoilt file gives a result or an `InputError`. DWIGEOM_FUZZ=100 tries 100 times as many."""

import json
import os
import random
import re
import struct
import warnings
from contextlib import suppress

import nibabel as nib
import nrrd
import numpy as np
import pytest
import SimpleITK as sitk
import torch

import dwigeom
from dwigeom import InputError, InputWarning, Scan, datasets, models, tasks
from dwigeom.datasets.simulation import atlas
from dwigeom.io import load_image
from dwigeom.io.transforms import load_matrix
from dwigeom.training.profiles import recipe_text

WORDS = [
    *("", " ", "\n", "\r", "\0", ",", ";", "#", ":", "=", '"', "[", "]", "{", "}", "é", "\ufeff"),
    *("0", "-1", "1", "2", "0.5", "1e-320", "1e308", "1e999", "nan", "inf", "9" * 30, "9" * 5000),
    *("true", "null", "[]", "[[]]", "{}", '"x"', "1979-05-27", "[" * 3000),
]


def spoilt(text, seed):
    """Replace, drop or repeat up to three words or marks."""
    rng, parts = random.Random(seed), re.findall(r"[\w.+-]+|\s+|.", text)
    for _ in range(rng.randint(1, 3)):
        numbers = [n for n, part in enumerate(parts) if part[-1:].isdigit()]
        place = rng.choice(numbers) if rng.random() < 0.6 else rng.randrange(len(parts))
        parts[place] = rng.choice([*WORDS, rng.choice(parts), parts[place] * 2])
    return "".join(parts)


def flipped(raw, seed):
    """Overwrite up to three short stretches, and perhaps cut the end off."""
    rng, raw = random.Random(seed), bytearray(raw)
    for _ in range(rng.randint(1, 3)):
        new = rng.choice([rng.randbytes(1), b"\0" * 4, b"\xff" * 4, b"\x7f\xff", b"\1"])
        place = rng.randrange(min(len(raw) - 4, 360))
        raw[place : place + len(new)] = new
    return bytes(raw[: rng.randrange(len(raw))] if rng.random() < 0.1 else raw)


def survivors(read, write, whole, count=400):
    """Any exception but ours, and any warning but ours, fails the test."""
    found, count = 0, count * int(os.environ.get("DWIGEOM_FUZZ", 1))
    for seed in range(count):
        write(spoilt(whole, seed).encode() if isinstance(whole, str) else flipped(whole, seed))
        with suppress(InputError), warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)
            read()
            found += 1
    assert 0 < found < count


@pytest.fixture
def tiny():
    return Scan(np.ones((2, 3, 4, 9), "f4"), np.eye(4), *datasets.gradient_table({1000: 8}))


@pytest.mark.parametrize("ending", ["bval", "bvec", "b"])
def test_spoilt_tables(tiny, tmp_path, ending):
    tiny.save(tmp_path / "a.nii")
    if (path := tmp_path / f"a.{ending}").suffix == ".b":
        np.savetxt(path, np.c_[tiny.bvecs, tiny.bvals], "%.6g")
    grad = path if ending == "b" else None
    survivors(
        lambda: dwigeom.load(tmp_path / "a.nii", grad=grad), path.write_bytes, path.read_text()
    )


def test_spoilt_mif_headers(tiny, tmp_path):
    tiny.save(path := tmp_path / "a.mif")
    head, _, rest = path.read_bytes().partition(b"\0")
    text = head.decode().replace("file:", "scaling: 0,1\nfile:")
    survivors(
        lambda: dwigeom.load(path), lambda raw: path.write_bytes(raw + rest + bytes(99)), text, 1500
    )


@pytest.mark.parametrize("ending", ["nrrd", "nhdr"])
def test_spoilt_nrrd_headers(tiny, tmp_path, ending):
    fields = {"space": "LPS", "space directions": [*np.eye(3), [np.nan] * 3], "DWMRI_b-value": 1000}
    fields |= {"measurement frame": np.eye(3), "space origin": [1, 2, 3], "byte skip": 0}
    fields |= {f"DWMRI_gradient_{n:04d}": " ".join(map(str, g)) for n, g in enumerate(tiny.bvecs)}
    nrrd.write(str(path := tmp_path / f"a.{ending}"), tiny.data, fields)
    head, gap, rest = path.read_bytes().partition(b"\n\n")
    text = re.sub("#.*\n", "", head.decode())
    survivors(lambda: dwigeom.load(path), lambda raw: path.write_bytes(raw + gap + rest), text)


@pytest.mark.parametrize("ending", ["nii", "mgh"])
def test_spoilt_binary_headers(tiny, tmp_path, ending):
    nib.save(nib.Nifti1Image(tiny.data, tiny.affine), path := tmp_path / f"a.{ending}")
    survivors(lambda: load_image(path), path.write_bytes, path.read_bytes())


@pytest.mark.parametrize("ending", ["mat", "tfm"])
def test_spoilt_matrices(tmp_path, ending):
    sitk.WriteTransform(sitk.AffineTransform(3), str(path := tmp_path / f"a.{ending}"))
    whole = path.read_text() if ending == "tfm" else path.read_bytes()
    survivors(lambda: load_matrix(path), path.write_bytes, whole)


def test_spoilt_streamlines_of_the_atlas():
    file, whole = {"trans_to_mni": np.eye(4)}, (struct.pack("<I3i", 9, 1, 2, 3) + bytes(6)) * 9
    survivors(
        lambda: atlas._streamlines(file),
        lambda raw: file.update(track=np.frombuffer(raw, np.uint8)),
        whole,
    )


@pytest.mark.parametrize("name", ["steerable-full", "se3-small-shipped", "pq-tensor-field-quick"])
def test_spoilt_recipes(tmp_path, name):
    path, text = tmp_path / "r.toml", recipe_text(name)
    survivors(lambda: tasks.load_recipe(path), path.write_bytes, text, 250)


def test_spoilt_recipes_with_a_base(tmp_path):
    path = tmp_path / "r.toml"
    text = 'format = 1\nbase = "mlp-quick"\n[data]\ntrain = 2\ntest = 1\n'
    survivors(lambda: tasks.load_recipe(path), path.write_bytes, text, 250)


@pytest.mark.parametrize("part", ["ours", "safetensors'"])
def test_spoilt_weights(tmp_path, part):
    models.save(models.build("bundle"), path := tmp_path / "w.safetensors")
    raw = path.read_bytes()
    length = int.from_bytes(raw[:8], "little")
    outer = json.loads(raw[8 : 8 + length])

    def write(text):
        if part == "ours":
            text = json.dumps({**outer, "__metadata__": {"dwigeom": text.decode()}}).encode()
        path.write_bytes(len(text).to_bytes(8, "little") + text + raw[8 + length :])

    def read():
        model = models.load(path)
        model(torch.ones(2, model.channels, len(model.sampling.points)))

    survivors(
        read, write, outer["__metadata__"]["dwigeom"] if part == "ours" else json.dumps(outer)
    )


def test_loading_weights_runs_no_code(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "ran").mkdir, ()

    torch.save({"weight": Trap()}, tmp_path / "w.safetensors")
    with pytest.raises(InputError, match="not a dwigeom weights file"):
        models.load(tmp_path / "w.safetensors")
    assert not (tmp_path / "ran").exists()
