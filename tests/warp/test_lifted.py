import numpy as np
import pytest
import torch
from torch.nn.functional import normalize
from torch.testing import assert_close

from dwigeom.geometry import Grid, hemisphere, rigid_motion, rotation_matrix
from dwigeom.warp import Deformation, oriented_exponential, resample_scan
from dwigeom.warp.lifted import carry_scan, lifted, then_affine, tract_alignment

GRID = Grid.centred((13, 13, 13), 2.0)
AXIS = torch.tensor([0.1, -0.2, 0.3])


def turning_flow():
    """The flow on Ω of the rigid rotation about `AXIS`."""
    table, points = hemisphere(20), GRID.points()[..., None, :].expand(-1, -1, -1, 20, -1)
    parts = [
        torch.linalg.cross(AXIS.expand_as(points), x) for x in (points, table.expand_as(points))
    ]
    return oriented_exponential(torch.cat(parts, -1), GRID, table, 6, order=4), table


def test_a_rotation_is_carried_alike_by_its_flow_its_jacobian_and_its_matrix():
    rotation, (flow, table) = rotation_matrix(AXIS), turning_flow()
    points, directions = 8 * torch.rand(50, 3) - 4, normalize(torch.randn(50, 3))
    for carry in (
        flow.anywhere(table, 4),
        lifted(flow.mean()),
        then_affine(lambda *both: both, rigid_motion(rotation)),
    ):
        ends, turned = carry(points, directions)
        assert_close(ends, points @ rotation.T, atol=0.02, rtol=0)
        assert_close(turned, directions @ rotation.T, atol=0.005, rtol=0)


def test_a_flow_read_at_its_own_samples_is_itself():
    table = hemisphere(6)
    flow = oriented_exponential(0.2 * torch.randn(*GRID.shape, 6, 6), GRID, table, order=2)
    points = GRID.points()[..., None, :].expand_as(flow.positions)
    ends, turned = flow.anywhere(table, 2)(points, table.expand_as(points))
    assert_close((ends, turned), (flow.positions, flow.directions), atol=1e-3, rtol=0)


def test_the_flow_alone_turns_a_scan_s_signal(tensor_scan):
    tensor, rotation = np.diag([1.5e-3, 0.4e-3, 0.3e-3]), rotation_matrix(AXIS)
    scan, still = tensor_scan(GRID, tensor), Deformation(GRID.points(), GRID)
    turned = carry_scan(scan, lambda p, g: (p, g @ rotation.T), still)
    expected = tensor_scan(GRID, rotation.T.numpy() @ tensor @ rotation.numpy())
    np.testing.assert_allclose(turned.bvecs, scan.bvecs, atol=1e-6)
    np.testing.assert_allclose(turned.data, expected.data, atol=1)  # order 4 falls a little short
    assert np.abs(resample_scan(scan, still).data - expected.data).max() > 10


def test_each_direction_of_a_scan_is_read_at_its_own_place(brain):
    scan = brain.scan
    grid = Grid(scan.data.shape, scan.affine)
    step = torch.tensor(scan.affine[:3, 0]).float()
    warped = carry_scan(
        scan, lambda p, g: (p + step * (g[:, :1] > 0), g), Deformation(grid.points(), grid)
    )
    expected = np.where(scan.bvecs[:, 0] > 0, scan.data[1:], scan.data[:-1])
    np.testing.assert_allclose(warped.data[:-1], expected, atol=0.1)


@pytest.mark.parametrize(
    ("shift", "turn", "expected"), [(0, 0, (1, 0)), (0, 60, (0.25, 60)), (4, 0, (0.5, 0))]
)
def test_alignment_counts_angles_and_misses(shift, turn, expected):
    tract = torch.zeros(*GRID.shape, 3)
    tract[4:8, :, 6, 1] = 1
    rotation = rotation_matrix(torch.tensor([turn, 0.0, 0.0]).deg2rad())

    def carry(points, directions):
        return points + torch.tensor([shift, 0, 0]), directions @ rotation.T

    found = tract_alignment([(-tract, tract), (tract, 0 * tract)], GRID, GRID, carry)
    assert [float(x) for x in found] == pytest.approx(expected, abs=0.03)
