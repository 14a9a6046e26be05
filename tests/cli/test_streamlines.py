"""`apply` on .tck, .trk and .trx."""

import nibabel as nib
import numpy as np
import pytest
import torch
from nibabel.streamlines import Tractogram
from trx import trx_file_memmap

from dwigeom.cli import main
from dwigeom.geometry import Grid, random_rotations
from dwigeom.io import load_image, save_image, streamlines
from dwigeom.warp import Deformation

GRID = Grid.centred((40, 44, 36), 2.0)
HEADER = {
    "voxel_to_rasmm": np.diag([-3.0, 3, 3, 1]),
    "voxel_sizes": (3, 3, 3),
    "dimensions": (9, 9, 9),
    "voxel_order": "LAS",
}


def bend(points):
    turn = random_rotations(1, seed=1)[0].to(points)
    return (points + 4 * (points.roll(1, -1) / 12).sin()) @ turn + 3


def run(source, *words):
    out, warp = source.with_stem("out"), source.with_name("w.nii")
    return main(["apply", *map(str, (source, warp, *words, "-o", out, "--force"))])


@pytest.fixture
def lines(tmp_path, monkeypatch):
    """Streamlines with data of both kinds, in several batches, and where they should end."""
    monkeypatch.setattr(streamlines, "_BATCH", 3)
    Deformation(bend(GRID.points()), GRID).save(tmp_path / "w.nii")
    rng = np.random.default_rng(0)
    ends = [rng.uniform(-25, 25, (count, 3)).astype("f4") for count in rng.integers(1, 30, 20)]
    tractogram = Tractogram(
        [bend(torch.tensor(line)).numpy() for line in ends],
        {"weight": rng.random((20, 1), "f4")},
        {"fa": [line[:, :1] for line in ends], "colour": ends},
        np.eye(4),
    )
    nib.streamlines.save(tractogram, tmp_path / "a.trk", header=HEADER)
    bare = Tractogram(tractogram.streamlines, affine_to_rasmm=np.eye(4))
    nib.streamlines.save(bare, tmp_path / "a.tck", header={"timestamp": "12.5"})
    return tractogram, np.concatenate(ends)


def assert_kept(found, tractogram):
    assert np.array_equal(
        found.data_per_streamline["weight"], tractogram.data_per_streamline["weight"]
    )
    for key, values in tractogram.data_per_point.items():
        assert np.array_equal(found.data_per_point[key].get_data(), values.get_data())


@pytest.mark.parametrize("ending", ["tck", "trk"])
def test_they_end_where_the_voxels_do(lines, tmp_path, capsys, ending):
    assert run(tmp_path / f"a.{ending}") == 0 and not capsys.readouterr().err
    found = nib.streamlines.load(tmp_path / f"out.{ending}")
    assert list(map(len, found.streamlines)) == list(map(len, lines[0].streamlines))
    assert np.abs(found.streamlines.get_data() - lines[1]).max() < 0.05
    if ending == "trk":
        assert_kept(found.tractogram, lines[0])
        assert found.affine == pytest.approx(GRID.affine)
    else:
        assert found.header["timestamp"] == "12.5"  # MRtrix matches its scalar files by this


@pytest.mark.filterwarnings("ignore::ResourceWarning")
@pytest.mark.parametrize("compression", [0, 8])
def test_trx_keeps_its_data_and_groups(lines, tmp_path, compression):
    trx = trx_file_memmap.TrxFile.from_tractogram(lines[0], str(tmp_path / "a.trk"))
    trx.groups["some"] = np.array([1, 5], "u4")
    trx_file_memmap.save(trx, str(tmp_path / "a.trx"), compression), trx.close()
    assert run(tmp_path / "a.trx") == 0
    found = trx_file_memmap.load(str(tmp_path / "out.trx"))
    assert np.abs(found.streamlines.get_data() - lines[1]).max() < 0.05
    assert_kept(found.to_tractogram(), lines[0])
    assert list(found.groups["some"]) == [1, 5] and tuple(found.header["DIMENSIONS"]) == GRID.shape
    found.close()


def test_tcktransform_agrees(lines, tmp_path, mrtrix):
    points = GRID.points()  # with no large turn, from which warpinvert finds no way back
    Deformation(points + 3 * (points.roll(1, -1) / 12).sin(), GRID).save(tmp_path / "w.nii")
    mrtrix("warpinvert", tmp_path / "w.nii", tmp_path / "back.nii")
    inner = [line for line in (lines[0].streamlines / 2) if len(line) > 1]
    nib.streamlines.save(Tractogram(inner, affine_to_rasmm=np.eye(4)), tmp_path / "b.tck")
    mrtrix("tckedit", tmp_path / "b.tck", tmp_path / "c.tck")  # for a header of MRtrix's own
    mrtrix("tcktransform", tmp_path / "c.tck", tmp_path / "back.nii", tmp_path / "theirs.tck")
    assert run(tmp_path / "c.tck") == 0
    mrtrix("tckedit", tmp_path / "out.tck", tmp_path / "ours.tck")
    ours, theirs = (nib.streamlines.load(tmp_path / f"{n}.tck") for n in ("ours", "theirs"))
    assert np.abs(ours.streamlines.get_data() - theirs.streamlines.get_data()).max() < 0.1


def test_a_chain_is_taken_in_order(lines, tmp_path):
    Deformation(2 * GRID.points() + 1, GRID).save(tmp_path / "next.nii")
    assert run(tmp_path / "a.tck", tmp_path / "next.nii") == 0
    found = nib.streamlines.load(tmp_path / "out.tck").streamlines.get_data()
    assert np.abs(found - (lines[1] - 1) / 2).max() < 0.05


def test_points_outside_are_kept_and_counted(lines, tmp_path, capsys):
    positions, affine = load_image(tmp_path / "w.nii")
    positions[:10] = np.nan
    save_image(tmp_path / "w.nii", positions, affine)
    points = bend(torch.tensor([[0.0, 0, 0], [5, 0, 0], [-35, 0, 0], [0, 300, 0]])).numpy()
    nib.streamlines.save(Tractogram([points], affine_to_rasmm=np.eye(4)), tmp_path / "a.tck")
    assert run(tmp_path / "a.tck") == 2 and "2 of its 4 points" in capsys.readouterr().err
    assert not (tmp_path / "out.tck").exists() and run(tmp_path / "a.tck", "--allow-doubtful") == 0
    assert nib.streamlines.load(tmp_path / "out.tck").streamlines[0].shape == (4, 3)


@pytest.mark.parametrize("ending", ["tck", "trk", "trx"])
@pytest.mark.parametrize("kept", [0, 30, -50])
def test_a_damaged_file_is_named_and_nothing_is_written(lines, tmp_path, capsys, ending, kept):
    whole = (tmp_path / f"a.{ending.replace('x', 'k')}").read_bytes()
    (tmp_path / f"b.{ending}").write_bytes(whole[:kept])
    assert run(tmp_path / f"b.{ending}") == 2 and not list(tmp_path.glob("out*"))
    assert f"b.{ending}: is truncated" in capsys.readouterr().err
