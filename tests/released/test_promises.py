"""Programs written for a release keep working, and its files keep opening. See `record.py`."""

import csv
import inspect
import json
import pkgutil
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import dwigeom
from dwigeom import models, tasks
from dwigeom.models.migration import migrated_recipe
from tests.released import surface

RELEASES = [Path(__file__).parent / name for name in ("f6005a8", "7a862d8")]
# What has changed on purpose since the last release. CHANGELOG.md gives each step.
CHANGED = (
    r"datasets:(Cohort|Subject)|models:(Registration)?Network|models:\w+\.(job|reach)"
    r"|nn:(Lift|\w+Conv)|signal:root_density"
)


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


def read(path):
    return json.loads(path.read_text())


def calls(words):
    """Yield the shortest and longest calls that some `arguments` allow, by place and by name."""
    words = [word for word in words.split() if word == "*" or not word.startswith("*")]
    words += ["*"] * ("*" not in words)
    words = ["/"] * ("/" not in words) + words
    for names in (words, [word for word in words if not word.endswith("=")]):
        names = [name.rstrip("=") for name in names]
        for end in (names.index("/"), names.index("*")):
            parts = names[:end], names[end:]
            yield [[name for name in part if name not in "/*"] for part in parts]


def accepts(function, words):
    """Tell whether each argument of each old call still arrives where it did."""
    signature = inspect.signature(function)
    keywords = words.rpartition("/")[2].replace("=", "").split()
    for by_place, by_name in calls(words):
        try:
            bound = signature.bind(*by_place, **{name: name for name in by_name}).arguments
        except TypeError:
            return False
        if any(bound.get(name) != name for name in by_place if name in keywords):
            return False
    stars = {word.count("*") for word in words.split() if word != "*"} - {0}
    return stars <= {word.count("*") for word in surface.arguments(function).split() if word != "*"}


@pytest.mark.parametrize(
    ("function", "kept"),
    [
        (lambda a, b=1, *, c=2: 0, True),
        (lambda a, b=1, c=2, d=3: 0, True),
        (lambda a, b=1, *, c=2, d: 0, False),
        (lambda a, b, *, c=2: 0, False),
        (lambda a, b=1: 0, False),
        (lambda a, *, b=1, c=2: 0, False),
        (lambda a, /, b=1, *, c=2: 0, False),
        (lambda a, d=3, b=1, *, c=2: 0, False),
    ],
)
def test_the_check_of_arguments_can_fail(function, kept):
    assert accepts(function, "a b= * c=") == kept


def test_names_and_their_arguments():
    release = RELEASES[-1]
    assert not set((release / "all.txt").read_text().split()) - set(surface.public_paths())
    for path, words in read(release / "names.json").items():
        if re.fullmatch(CHANGED, path.removeprefix("dwigeom.")):
            continue
        owner, _, member = path.rpartition(".")
        kind = pkgutil.resolve_name(owner) if ":" in owner else None
        if member in getattr(kind, "__dataclass_fields__", ()):
            continue
        thing = pkgutil.resolve_name(path)
        assert words is None or accepts(thing, words), f"{path} no longer takes ({words})"


def test_commands_and_their_flags():
    old, new = read(RELEASES[-1] / "flags.json"), surface.flags()
    for flag, was in old.items():
        assert flag in new, f"{flag} is gone"
        assert new[flag]["switch"] == was["switch"], flag
        if choices := new[flag]["choices"]:
            assert was["choices"] and set(was["choices"]) <= set(choices), flag
    commands = {flag.split()[0] for flag in old}
    for flag, now in new.items():
        if now["required"] and flag.split()[0] in commands:
            assert old.get(flag, {}).get("required"), f"{flag} is now required"


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('base = "mvc-people-quick"', 'base = "mvc-quick"'),
        (
            'base = "mvc-shipped"\nmodel = {passes = 2, swap = false, relax = 1, doubt = 0.5}',
            'base = "mvc-shipped"\n'
            "model.refinement = {iterations = 2, symmetric = false, sigma = 1, shrinkage = 0.5}",
        ),
        (
            'base = "mvc-quick"\nmodel = {ballast = 0.1, labels = 2, swelling = 3, passes = 1}',
            'base = "mvc-quick"\nmodel.background = 0.1\n'
            "training = {label_weight = 2, jacobian_weight = 3}",
        ),
        *(
            (f'base = "mvc-shipped"\ndata.source = "{old}"', f'base = "mvc-shipped"\ndata = {new}')
            for old, new in {
                "people": '{scanner = "fixed"}',
                "visits": "{}",
                "simulated": '{source = "drawn", scanner = "fixed"}',
                "varied": '{source = "drawn"}',
                "copies": '{source = "folder", scanner = "fixed", deformed = true}',
                "scan": '{source = "folder", scanner = "fixed"}',
            }.items()
        ),
    ],
)
def test_a_recipe_of_format_1_means_what_it_did(old, new, tmp_path):
    (tmp_path / "old.toml").write_text(f"format = 1\n{old}")
    (tmp_path / "new.toml").write_text(f"format = 2\n{new}")
    assert tasks.load_recipe(tmp_path / "old.toml") == tasks.load_recipe(tmp_path / "new.toml")


@pytest.mark.parametrize("name", ["voxelmorph", "steerable", "se3-small", "pq-tensor-field"])
def test_weights_give_the_same_answer(release, name):
    with np.load(release / "answers.npz") as answers:
        expected = answers[name]
    found = surface.answer(models.load(release / f"{name}.safetensors"))
    assert expected.std() > 0
    np.testing.assert_allclose(found, expected, rtol=0, atol=2e-3 * np.abs(expected).max())


def test_all_the_weights_that_shipped_still_fit_their_models(release):
    for name, saved in read(release / "shipped.json").items():
        with torch.device("meta"):
            options = migrated_recipe({"format": 1, "model": saved["options"]})["model"]
            tensors = models.build(name, **options).unwrapped.state_dict()
        assert {key: list(value.shape) for key, value in tensors.items()} == saved["shapes"]


def test_a_run_resumes_and_ends_as_it_would_have(release, tmp_path, monkeypatch):
    monkeypatch.setenv("DWIGEOM_CACHE", str(tmp_path / "cache"))
    shutil.copy(release / "checkpoint.safetensors", tmp_path)
    log = dwigeom.train(release / "recipe.toml", tmp_path).log
    with (release / "log.csv").open() as file:
        expected = list(csv.DictReader(file))
    # Had it started again, the times of the steps before the checkpoint would be new.
    assert [row["seconds"] for row in log[:3]] == [float(row["seconds"]) for row in expected[:3]]
    losses = [float(row["validation_loss"]) for row in expected]
    assert [row["validation_loss"] for row in log] == pytest.approx(losses, rel=5e-3)


def test_a_refined_run_on_muon_resumes_and_ends_as_it_would_have(tmp_path, monkeypatch):
    monkeypatch.setenv("DWIGEOM_CACHE", str(tmp_path / "cache"))
    begun = shutil.copy(RELEASES[-1] / "muon.safetensors", tmp_path / "checkpoint.safetensors")
    log = dwigeom.train(begun, tmp_path).log
    with (RELEASES[-1] / "muon.csv").open() as file:
        expected = list(csv.DictReader(file))
    assert log[1]["seconds"] == float(expected[1]["seconds"])
    for key in ("train_loss", "validation_loss"):
        losses = [float(row[key]) for row in expected[1:]]
        assert [row[key] for row in log[1:]] == pytest.approx(losses, rel=5e-3)


def test_a_checkpoint_gives_its_recipe(release):
    saved, written = (release / name for name in ("checkpoint.safetensors", "recipe.toml"))
    assert tasks.load_recipe(saved) == tasks.load_recipe(written)


def test_metrics_keep_their_keys_and_types(release, registered):
    old, new = read(release / "metrics.json"), json.loads(json.dumps(registered.metrics))
    assert new["format"] == old["format"]
    for key, value in old.items():
        assert type(new[key]) is type(value), key
    for key in ("before", "after"):
        assert old[key].keys() <= new[key].keys()
