import numpy as np
import pytest
import torch
from torch.testing import assert_close

from dwigeom import geometry, tasks
from dwigeom.datasets.subject import moved


def task_of(name, **data):
    drawn = {"source": "drawn", "train": 1, "validation": 1, "test": 0, "scans": None}
    changes = {"model": {"voxel_size": 8.0}, "data": drawn | data, "training": {"crop": 5}}
    return tasks.open_task(tasks.load_recipe(f"{name}-quick").changed(**changes))


@pytest.mark.parametrize("name", ["cnn-small", "fibre-cnn"])
def test_a_turned_window_is_a_window_of_the_turned_head(name):
    task = task_of(name)
    windows, cohort = task.examples("train"), task.cohort
    turn = geometry.cube_group(dtype=torch.float64)[2]
    subject = moved(cohort[cohort.train[0]], geometry.rigid_motion(turn).numpy())
    upright, turned = windows.subjects[0], windows._prepare(*task.with_target(task.model, subject))

    # Brain voxels keep their mean place, so it leads from one grid to the other.
    here, there = (
        (part.samples.index > 0).nonzero().double().mean(0) for part in (upright, turned)
    )
    middle = torch.from_numpy(upright.centres[len(upright.centres) // 2])
    carried = (turn @ (middle - here) + there).round().long()
    expected = windows._cut(turned, carried[None] - 2, None)
    found = windows._cut(upright, middle[None] - 2, turn.float())
    assert expected[1].any()
    assert_close(found, expected, atol=0.02, rtol=0)
    assert (windows._cut(upright, middle[None] - 2, None)[0] - expected[0]).abs().max() > 0.5


def test_only_training_is_turned_and_each_example_is_repeatable():
    plain, augmented = task_of("cnn-small"), task_of("cnn-small", turned=True)
    assert_close(*(x.examples("validation")[3] for x in (plain, augmented)), atol=0, rtol=0)
    plain, augmented = plain.examples("train"), augmented.examples("train")
    assert_close(augmented[3], augmented[3], atol=0, rtol=0)
    tables = [part.subjects[0].tables[0] for part in (plain, augmented)]
    assert_close(*(table @ table.T for table in tables))
    assert not np.allclose(*tables, atol=0.1)
