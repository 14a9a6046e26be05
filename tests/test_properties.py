"""Seeded properties of the whole path from files to results."""

import json
import random
import re
import warnings
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
import torch
from nibabel import orientations

import dwigeom
from dwigeom import InputError, InputWarning, Scan, datasets, models, tasks
from dwigeom.training.recipe import recipe_text

ENDINGS = (".nii", ".mif", ".nii.gz", ".mif.gz")
WORDS = [
    *("", " ", "\n", "\r", "\0", ",", ";", "#", ":", "=", '"', "[", "]", "{", "}", "é", "\ufeff"),
    *("0", "-1", "1", "2", "0.5", "1e-320", "1e308", "1e999", "nan", "inf", "9" * 30, "9" * 5000),
    *("true", "null", "[]", "[[]]", "{}", '"x"', "1979-05-27", "[" * 3000),
]


def restored(scan, seed, folder):
    """Store a scan with other axes, volume order, signs and format. Return it and the way back."""
    rng = np.random.default_rng(seed)
    turn = np.c_[rng.permutation(3), rng.choice([-1, 1], 3)]
    order, path = rng.permutation(len(scan.bvals)), folder / f"{seed}{ENDINGS[seed % 4]}"
    Scan(
        orientations.apply_orientation(scan.data, turn)[..., order],
        scan.affine @ orientations.inv_ornt_aff(turn, scan.data.shape),
        scan.bvals[order],
        scan.bvecs[order] * rng.choice([-1, 1], (len(order), 1)),
    ).save(path)
    mask = orientations.apply_orientation(scan.mask, turn)
    back = np.c_[turn[:, 0].argsort(), turn[turn[:, 0].argsort(), 1]]
    return replace(dwigeom.load(path), mask=mask), back


@pytest.mark.parametrize("seed", range(4))
def test_storage_does_not_change_a_registration(brain, twin, registered, tmp_path, seed):
    (moving, _), (fixed, back) = (
        restored(twin.scan, seed, tmp_path),
        restored(brain.scan, seed + 5, tmp_path),
    )
    positions = orientations.apply_orientation(
        dwigeom.register(moving, fixed).deformation.positions.numpy(), back
    )
    gap = np.linalg.norm(positions - registered.deformation.positions.numpy(), axis=-1)
    assert gap[brain.scan.mask].mean() < 0.1  # mm, with voxels of 5


@pytest.fixture(scope="module")
def segmented(brain):
    model = models.build(
        "se3-small", widths=[4, 4, 8], group="cube", voxel_size=5, standardise=True
    )
    return model, dwigeom.segment(brain.scan, model=model).probabilities


@pytest.mark.parametrize("seed", range(8))
def test_storage_does_not_change_a_segmentation(brain, segmented, tmp_path, seed):
    (model, expected), (scan, back) = segmented, restored(brain.scan, seed, tmp_path)
    found = orientations.apply_orientation(dwigeom.segment(scan, model=model).probabilities, back)
    assert np.abs(found - expected).max() < 1e-4 and expected[brain.scan.mask].std(0).max() > 1e-2


@pytest.mark.parametrize("seed", range(24))
def test_saving_then_loading_is_the_identity(tmp_path, oblique, seed):
    rng = np.random.default_rng(seed)
    grid = oblique(tuple(rng.integers(1, 6, 3)), rng.choice([-1, 1]), seed, rng.uniform(0.5, 4, 3))
    bvals, bvecs = datasets.gradient_table(
        {rng.uniform(100, 5000): int(rng.integers(6, 20))}, seed=seed
    )
    scan = Scan(rng.normal(size=(*grid.shape, len(bvals))).astype("f4"), grid.affine, bvals, bvecs)
    scan.save(path := tmp_path / f"a{ENDINGS[seed % 4]}")
    again = dwigeom.load(path)
    assert np.array_equal(again.data, scan.data)
    for field in ("affine", "bvals", "bvecs"):
        assert np.allclose(getattr(again, field), getattr(scan, field), atol=1e-6)


def spoilt(text, seed):
    """Replace, drop or repeat up to three words or marks."""
    rng, parts = random.Random(seed), re.findall(r"[\w.+-]+|\s+|.", text)
    for _ in range(rng.randint(1, 3)):
        numbers = [n for n, part in enumerate(parts) if part[-1:].isdigit()]
        place = rng.choice(numbers) if rng.random() < 0.6 else rng.randrange(len(parts))
        parts[place] = rng.choice([*WORDS, rng.choice(parts), parts[place] * 2])
    return "".join(parts)


def survivors(read, write, text, count=400):
    """Any exception but ours, and any warning but ours, fails the test."""
    found = 0
    for seed in range(count):
        write(spoilt(text, seed).encode())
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
    np.savetxt(tmp_path / "a.b", np.c_[tiny.bvecs, tiny.bvals], "%.6g")
    path = tmp_path / f"a.{ending}"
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
