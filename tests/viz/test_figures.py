import subprocess
import sys

import matplotlib
import numpy as np
import pytest
import torch
from matplotlib import pyplot as plt

from dwigeom import Scan, viz
from dwigeom.geometry import Grid, cube_group, harmonics, random_rotations, rigid_motion

matplotlib.use("agg")
GRID = Grid.centred((12, 14, 10), 2.0)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_a_curve_passes_through_the_mean_of_its_rows():
    scores = [("a", 3, 1.0), ("b", 1, 7.0), ("a", 1, 2.0), ("a", 3, 4.0)]
    rows = [dict(zip(("kind", "people", "dice"), row, strict=True)) for row in scores]
    viz.plot_curves(ax := plt.subplots()[1], rows, "people", "dice", by="kind")
    lines, names = ax.get_legend_handles_labels()
    assert names == ["a", "b"]
    assert lines[0].get_xydata().tolist() == [[1, 2.0], [3, 2.5]]


def moved(matrix):
    return Grid(GRID.shape, rigid_motion(matrix).numpy() @ GRID.affine)


@pytest.mark.parametrize(
    ("plane", "right", "up", "marks"),
    [("axial", 0, 1, "LRPA"), ("coronal", 0, 2, "LRIS"), ("sagittal", 1, 2, "PAIS")],
)
@pytest.mark.parametrize("matrix", [torch.eye(3), -cube_group()[9], random_rotations(1)[0]])
def test_every_pixel_shows_its_own_world_position(plane, right, up, marks, matrix):
    grid, at, ax = moved(matrix), np.array([3.0, -2, 1]), plt.subplot()
    for axis in range(3):
        shown = viz.draw_slice(ax, grid.points()[..., axis], grid, plane, at=at)
        image = shown.get_array()
        left, far, bottom, top = shown.get_extent()
        world = np.tile(at, (*image.shape, 1))
        world[..., right] = np.linspace(left, far, 2 * image.shape[1] + 1)[1::2]
        world[..., up] = np.linspace(bottom, top, 2 * image.shape[0] + 1)[1::2, None]
        assert np.abs(image - world[..., axis]).max() < 1.74  # half a voxel's diagonal
    assert shown.origin == "lower" and not ax.xaxis_inverted() and not ax.yaxis_inverted()
    places = {text.get_text(): text.get_position() for text in ax.texts}
    assert places[marks[0]][0] < places[marks[1]][0] and places[marks[2]][1] < places[marks[3]][1]


def test_storage_order_does_not_change_the_picture():
    volume = np.random.default_rng(0).random(GRID.shape)
    stored = volume[::-1, :, ::-1].transpose(2, 0, 1)
    to_original = np.array([[0, -1, 0, 11], [0, 0, 1, 0], [-1, 0, 0, 9], [0, 0, 0, 1]])
    other = Grid(stored.shape, GRID.affine @ to_original)
    first, second, _ = viz.plot_slices({"a": volume, "b": (stored, other)}, GRID).axes
    np.testing.assert_array_equal(first.images[0].get_array(), second.images[0].get_array())


def test_panels_share_one_scale_and_rgb_has_none():
    x = GRID.points()[..., 0].requires_grad_()
    *panels, bar = viz.plot_slices(
        {"a": x, "b": 2 * x}, GRID, ["axial", "coronal"], label="mm"
    ).axes
    assert [ax.images[0].get_clim() for ax in panels] == [(-22, 22)] * 4
    assert bar.get_ylabel() == "mm"
    (ax,) = viz.plot_slices(np.full((*GRID.shape, 3), [0.1, 0.2, 0.9]), GRID, limits=(0, 0.5)).axes
    np.testing.assert_allclose(ax.images[0].get_array()[0, 0], [0.2, 0.4, 1], atol=1e-6)


def test_a_scan_is_cut_through_its_mask():
    mask = np.zeros(GRID.shape, bool)
    mask[2:5, 2:5, 8] = True
    bvecs = np.concatenate([np.zeros((1, 3)), random_rotations(3).reshape(9, 3)])
    scan = Scan(np.ones((*GRID.shape, 10)), GRID.affine, [0] + [1000] * 9, bvecs, mask)
    assert viz.draw_slice(plt.subplot(), mask, scan).get_array().max() == 1
    assert viz.draw_slice(plt.subplot(), mask, GRID).get_array().max() == 0


@pytest.mark.parametrize(
    ("volume", "options", "message"),
    [
        (np.ones((3, 3, 3)), {}, r"expected a volume of \(12, 14, 10\)"),
        (np.ones(GRID.shape), {"planes": "top"}, "axial, coronal, sagittal"),
        (np.ones(GRID.shape), {"at": (0, 0, 99)}, "misses the volume"),
        (np.ones(GRID.shape), {"at": (0, 0)}, "one world point"),
        ({}, {}, "no volume"),
    ],
)
def test_bad_slices_are_refused(volume, options, message):
    with pytest.raises(ValueError, match=message):
        viz.plot_slices(volume, GRID, **options)
    assert not plt.get_fignums()


def test_glyphs_point_along_their_peaks_at_one_scale():
    peaks = random_rotations(1)[0, :2]
    positions = torch.tensor([[10.0, 0, 0], [10, 4, 0]])
    figure = viz.plot_glyphs(harmonics(peaks, 4) * torch.tensor([[1], [0.5]]), positions)
    mesh = figure.data[0]
    surface = torch.tensor(np.stack([mesh.x, mesh.y, mesh.z], -1)).reshape(2, -1, 3)
    offsets = surface - positions[:, None]
    radius, farthest = offsets.norm(dim=-1).max(1)
    assert ((offsets[[0, 1], farthest] * peaks).sum(-1).abs() / radius > 0.99).all()
    assert radius.tolist() == pytest.approx([1.92, 0.96], abs=0.02)
    assert max(mesh.i.max(), mesh.j.max(), mesh.k.max()) == len(mesh.x) - 1
    assert "sendChartToCloud" in figure.layout.modebar.remove


def test_a_patch_of_glyphs_is_coloured_by_direction():
    ball = torch.ones(3, 4, 1)
    mesh = viz.plot_glyphs(ball, GRID.points()[:3, :4, 0], by_direction=True).data[0]
    for axis, values in enumerate([mesh.x, mesh.y, mesh.z]):
        assert bytes.fromhex(mesh.vertexcolor[values.argmax()][1:])[axis] > 250


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([torch.ones(9)], "not 9"),
        ([torch.ones(40, 40, 6)], "choose a patch"),
        ([torch.ones(2, 6), torch.ones(3, 3)], r"shape \(2, 3\)"),
    ],
)
def test_bad_glyphs_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        viz.plot_glyphs(*arguments)


def test_reports_import_no_plotting_library():
    code = "import sys, dwigeom.viz.report; "
    code += "sys.exit(bool({'matplotlib', 'plotly'} & set(sys.modules)))"
    subprocess.run([sys.executable, "-c", code], check=True)
