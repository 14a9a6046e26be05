from dataclasses import replace

import numpy as np
import pytest
import torch

from dwigeom import InputError, datasets, geometry
from dwigeom.datasets.fibres import evenest_six, fibre_task


def test_the_six_are_spread_and_turn_with_their_table():
    table = geometry.hemisphere(32, dtype=torch.float64).numpy()
    six = evenest_six(table)
    assert np.triu(abs(table[six] @ table[six].T), 1).max() < np.cos(np.radians(48))
    rotation = geometry.random_rotations(1, dtype=torch.float64)[0].numpy()
    assert np.array_equal(evenest_six(table @ rotation.T), six)


def test_the_answer_comes_from_the_other_directions_alone(oblique, tensor_scan):
    scan = tensor_scan(oblique(), np.diag([0.3e-3, 1.7e-3, 0.3e-3]))
    tissue = np.full(scan.data.shape[:3], 3, np.uint8)
    tissue[0] = 4
    data, shell = scan.data.copy(), scan.shells[0].volumes
    data[..., shell[evenest_six(scan.bvecs[shell])]] = 7
    subject = datasets.Subject(replace(scan, data=data, mask=tissue > 0), "drawn", tissue=tissue)

    task = fibre_task(subject)
    main = task.orientations["main"]
    assert task.scan.bvals.tolist() == [0] + [1000] * 6 and (task.scan.data[..., 1:] == 7).all()
    assert not main[0].any() and np.allclose(abs(main[1:]), [0, 1, 0], atol=1e-3)
    noisy = fibre_task(subject, snr=20)
    assert noisy.scan.b0.std() == pytest.approx(100 / 20, rel=0.1)
    assert np.array_equal(noisy.orientations["main"], main)


def test_what_the_task_lacks_is_named(brain):
    with pytest.raises(InputError, match="no tissue labels"):
        fibre_task(replace(brain, tissue=None))
    with pytest.raises(InputError, match="has 6 directions, and this task needs 18"):
        fibre_task(fibre_task(brain))
