from dataclasses import replace

import numpy as np
import pytest

from dwigeom import InputError, tasks, train
from dwigeom.datasets.simulation import people
from dwigeom.geometry import Grid
from dwigeom.tasks import score_deformation
from dwigeom.training.examples.pairs import Prepared
from dwigeom.training.recipe import parse_recipe
from dwigeom.warp import Deformation

TABLES = {
    "format": 2,
    "model": {"name": "voxelmorph", "channels": [4], "voxel_size": 7.0},
    "data": {"source": "people", "scanner": "random", "train": 2, "validation": 1, "test": 1},
    "training": {"epochs": 1, "learning_rate": 3e-3, "crop": 12, "label_weight": 0.1},
}


@pytest.fixture(scope="module")
def task(anatomy, tmp_path_factory):
    cache = tmp_path_factory.mktemp("pairs")
    recipe = parse_recipe(TABLES, "the test").changed(
        model={"refinement": {"iterations": 2}}, data={"repeats": 0.5}
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DWIGEOM_OFFLINE", "1")
        patch.setattr("dwigeom.training.examples.pairs.cache_folder", lambda: cache)
        yield tasks.open_task(recipe)


def test_random_scans_keep_to_the_split_and_repeat_their_share(task):
    sizes = {"train": 13, "validation": 3, "test": 4, "scans": 104, "repeats": 0.3}
    many = tasks.open_task(task.recipe.changed(data=sizes))
    cohort, pairs = many.cohort, many.examples("train")
    for names, indices in ((cohort.train, people.TRAINING), (cohort.validation, people.VALIDATION)):
        assert {cohort.records[name].person.index for name in names} == set(indices)
    drawn = [pairs.pair(number) for number in range(8 * 104)]
    assert all(a != b and {a, b} <= set(cohort.train) for a, b in drawn)
    assert np.mean([cohort.records[a].retest == b for a, b in drawn]) == pytest.approx(
        0.3, abs=0.05
    )


def test_a_retest_has_the_same_anatomy_and_another_scanner(task):
    (first, other, again, _), prepared = task.cohort.train, task.prepared
    assert task.cohort.records[first].retest == again
    assert prepared.scan(first).bvals.max() != prepared.scan(again).bvals.max()

    def unlike(name):
        (_, ours, our_labels), (_, theirs, their_labels) = map(prepared.arrays, (first, name))
        return np.square(ours - theirs).mean(dtype=float), (our_labels != their_labels).mean()

    assert all(a < 0.7 * b for a, b in zip(unlike(again), unlike(other), strict=True))


def test_the_noiseless_scan_lies_over_its_scan_and_has_its_fibres(task):
    name = task.cohort.train[0]
    scan, ideal = task.prepared.scan(name), task.prepared.scan(name, "noiseless_")
    grid = Grid(scan.data.shape, scan.affine)
    still = Deformation(grid.points(), grid)
    scores = score_deformation(scan, ideal, still)
    assert scores["angle"] < 15 and scores["fa_corr"] > 0.7
    assert (
        score_deformation(replace(scan, bvecs=scan.bvecs * [-1, 1, 1]), ideal, still)["angle"] > 20
    )


def test_an_input_is_made_once_for_each_kind(task, monkeypatch):
    name, model = task.cohort.train[0], task.recipe.build()
    cached = task.prepared.arrays(name)[0]
    np.testing.assert_allclose(cached, model.features(task.prepared.scan(name)), atol=1e-3)
    model.blur = 9.0
    assert np.abs(Prepared(task.cohort, model, None).arrays(name)[0] - cached).max() > 0.05
    monkeypatch.setattr(type(model.unwrapped), "features", None)
    assert np.array_equal(Prepared(task.cohort, task.model, None).arrays(name)[0], cached)


def test_a_network_trains_on_random_scans(task, tmp_path):
    run = train(task.recipe, tmp_path)
    assert run.log[0]["validation_loss"] != run.log[-1]["validation_loss"]
    assert run.model.provenance["data"].endswith("each in a random scanner")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": {"repeats": 2}}, "less than or equal to 1"),
        ({"data": {"scans": 3}}, "a multiple of 2"),
        ({"data": {"target": "lesions"}}, "no lesions"),
    ],
)
def test_wrong_settings_are_named(change, message):
    with pytest.raises(InputError, match=message):
        parse_recipe(TABLES | {key: TABLES[key] | part for key, part in change.items()}, "the test")
