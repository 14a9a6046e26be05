from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from dwigeom import geometry, tasks
from dwigeom.datasets.subject import moved
from dwigeom.training.windows import Windows


def windows_of(name, **data):
    quick = tasks.load_recipe(f"{name}-quick")
    drawn = {"source": "simulated", "train": 1, "validation": 1, "test": 0, "scans": None}
    recipe = replace(
        quick,
        model=quick.model | {"voxel_size": 8.0},
        data=replace(quick.data, **drawn | data),
        training=replace(quick.training, crop=5),
    )
    cohort = tasks.open_cohort(recipe)
    return Windows(cohort, recipe.build(), recipe, progress=False), cohort


@pytest.mark.parametrize("name", ["cnn-small", "fibre-cnn"])
def test_a_turned_window_is_a_window_of_the_turned_head(name):
    windows, cohort = windows_of(name)
    turn = geometry.cube_group(dtype=torch.float64)[2]
    subject = moved(cohort[cohort.train[0]], geometry.rigid_motion(turn).numpy())
    upright, turned = windows.training[0], windows._prepare(subject, False)

    # Brain voxels keep their mean place, so it leads from one grid to the other.
    here, there = ((part.samples.rows > 0).nonzero().double().mean(0) for part in (upright, turned))
    middle = torch.from_numpy(upright.centres[len(upright.centres) // 2])
    carried = (turn @ (middle - here) + there).round().long()
    expected = windows._cut(turned, carried[None] - 2, None)
    found = windows._cut(upright, middle[None] - 2, turn.float())
    assert expected[1].any()
    assert_close(found, expected, atol=0.02, rtol=0)
    assert (windows._cut(upright, middle[None] - 2, None)[0] - expected[0]).abs().max() > 0.5


def test_only_training_is_turned_and_each_example_is_repeatable():
    (plain, _), (augmented, _) = windows_of("cnn-small"), windows_of("cnn-small", turned=True)
    assert_close(augmented.validation(3), plain.validation(3), atol=0, rtol=0)
    assert_close(augmented.train(3), augmented.train(3), atol=0, rtol=0)
    tables = [part.training[0].tables[0] for part in (plain, augmented)]
    assert_close(*(table @ table.T for table in tables))
    assert not np.allclose(*tables, atol=0.1)
