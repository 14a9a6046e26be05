from dataclasses import replace

import numpy as np
import pytest
import torch

from dwigeom import InputError, train
from dwigeom.datasets.simulation import people
from dwigeom.datasets.simulation.cohorts import person_index
from dwigeom.geometry import Grid
from dwigeom.tasks import open_cohort, score_deformation
from dwigeom.training.pairs import Pairs
from dwigeom.training.prepared import Prepared
from dwigeom.training.recipe import parse_recipe
from dwigeom.warp import Deformation

TABLES = {
    "format": 1,
    "model": {"name": "voxelmorph", "channels": [4], "voxel_size": 7.0, "passes": 2, "labels": 0.1},
    "data": {"source": "visits", "train": 2, "validation": 1, "test": 1, "repeats": 0.5},
    "training": {"epochs": 1, "learning_rate": 3e-3, "crop": 12},
}


@pytest.fixture(scope="module")
def pairs(anatomy, tmp_path_factory):
    cache = tmp_path_factory.mktemp("pairs")
    recipe = parse_recipe(TABLES, "the test")
    prepared = Prepared(open_cohort(recipe), 7.0, None, torch.device("cpu"))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DWIGEOM_OFFLINE", "1")
        patch.setattr("dwigeom.training.prepared.cache_folder", lambda: cache)
        yield Pairs(prepared, recipe.build(), recipe)


def test_visits_keep_to_the_split_and_repeat_their_share(pairs):
    data = replace(pairs.recipe.data, train=13, validation=3, test=4, scans=104, repeats=0.3)
    recipe = replace(pairs.recipe, data=data)
    cohort = open_cohort(recipe)
    for names, indices in ((cohort.train, people.TRAINING), (cohort.validation, people.VALIDATION)):
        assert set(map(person_index, names)) == set(indices)
    many = Pairs(Prepared(cohort, 7.0, None, torch.device("cpu")), pairs.model, recipe)
    drawn = [many._names(epoch, place) for epoch in range(8) for place in range(104)]
    assert all(a != b and {a, b} <= set(cohort.train) for a, b in drawn)
    assert np.mean([a[:-1] == b[:-1] for a, b in drawn]) == pytest.approx(0.3, abs=0.05)


def test_two_visits_share_their_anatomy_and_not_their_scanner(pairs):
    first, other, again, _ = pairs.cohort.train
    assert pairs.repeats[first] == again
    assert pairs.prepared[first].bvals.max() != pairs.prepared[again].bvals.max()

    def unlike(name):
        *_, ours, theirs, our_labels, their_labels = pairs._example(first, name)
        return (ours - theirs).square().mean(), (our_labels != their_labels).float().mean()

    assert all(a < 0.7 * b for a, b in zip(unlike(again), unlike(other), strict=True))


def test_the_ideal_scan_lies_over_its_visit_and_has_its_fibres(pairs):
    name = pairs.cohort.train[0]
    scan, ideal = pairs.prepared[name], pairs.prepared.scan(name, "ideal_")
    grid = Grid(scan.data.shape, scan.affine)
    still = Deformation(grid.points(), grid)
    scores = score_deformation(scan, ideal, still)
    assert scores["angle"] < 15 and scores["fa_corr"] > 0.7
    assert (
        score_deformation(replace(scan, bvecs=scan.bvecs * [-1, 1, 1]), ideal, still)["angle"] > 20
    )


def test_an_input_is_made_once_for_each_kind(pairs, monkeypatch):
    name, model = pairs.cohort.train[0], pairs.recipe.build()
    cached = pairs.prepared.features(name, model)
    np.testing.assert_allclose(cached, model.features(pairs.prepared[name]), atol=1e-3)
    model.blur = 9.0
    assert np.abs(pairs.prepared.features(name, model) - cached).max() > 0.05
    monkeypatch.setattr(pairs.model, "features", None)
    assert np.array_equal(pairs.prepared.features(name, pairs.model), cached)


def test_a_network_trains_on_visits(pairs, tmp_path):
    run = train(pairs.recipe, tmp_path)
    assert run.log[0]["validation_loss"] != run.log[-1]["validation_loss"]
    assert run.model.provenance["data"].endswith("each in a random scanner")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": {"repeats": 2}}, "a share from 0 to 1"),
        ({"data": {"scans": 3}}, "an even number"),
        ({"data": {"target": "lesions"}}, "no lesions"),
        ({"training": {"choose_by": "orientations"}}, "no orientation maps"),
    ],
)
def test_wrong_settings_are_named(change, message):
    with pytest.raises(InputError, match=message):
        parse_recipe(TABLES | {key: TABLES[key] | part for key, part in change.items()}, "the test")
