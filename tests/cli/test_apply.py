"""`apply` on tensors, vectors and fODFs in each program's convention, and through chains."""

import shutil
import subprocess
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
import torch
from dipy.core.gradients import gradient_table
from dipy.core.sphere import Sphere
from dipy.reconst.dti import TensorModel
from dipy.reconst.shm import sf_to_sh

import dwigeom
from dwigeom import load
from dwigeom.cli import main
from dwigeom.geometry import Grid, hemisphere, random_rotations, rigid_motion
from dwigeom.io import Scan, header, load_image, save_image, save_itk_warp
from dwigeom.io.gradients import voxel_axes
from dwigeom.io.ownership import own_files
from dwigeom.tasks import application
from dwigeom.warp import Deformation, resample, resample_scan
from dwigeom.warp.tensors import reorient_tensors

pytestmark = pytest.mark.filterwarnings("ignore:The legacy descoteaux07")


def applied(*words):
    out = words[0].with_name("out.nii")
    assert main(["apply", *map(str, words), "-o", str(out), "--force"]) == 0
    return load_image(out)[0]


@pytest.fixture
def pair(tmp_path):
    """An oblique scan, and the same one turned and stored in another order, with their warp."""
    rng, turns = np.random.default_rng(0), random_rotations(2, seed=3)
    bvecs, bvals = np.r_[np.zeros((1, 3)), hemisphere(30).numpy()], np.r_[0, [1000] * 30]
    fibres = rng.normal(size=(7, 8, 9, 2, 3)) * [[0.7], [0.2]]
    data = 100 * np.exp(-1e-3 * bvals * (0.3 + ((fibres @ bvecs.T) ** 2).sum(-2).clip(0)))
    affine = rigid_motion(turns[0]).double().numpy() @ np.diag([2, 2, 3, 1])
    before = Scan(data.astype("f4"), affine, bvals, bvecs)
    after = before.moved(motion := rigid_motion(turns[1]))
    image = nib.Nifti1Image(after.data, after.affine).as_reoriented([[1, -1], [2, 1], [0, 1]])
    after = replace(after, data=np.asarray(image.dataobj), affine=image.affine)
    before.save(tmp_path / "before.nii"), after.save(tmp_path / "after.nii")
    field = Deformation.from_matrix(motion.inverse(), Grid(after.data.shape, after.affine))
    field.save(tmp_path / "warp.nii")
    return tmp_path / "before.nii", tmp_path / "after.nii", tmp_path / "warp.nii"


def fitted(path, kind, convention, mrtrix):
    """Write what that program makes of a scan. DIPY stands in for FSL, given FSL's bvecs."""
    scan, out = load(path), path.with_suffix(".fit.nii")
    if convention == "mrtrix":
        table = "-fslgrad", path.with_suffix(".bvec"), path.with_suffix(".bval")
        mrtrix("dwi2tensor", path, out, *table)
        if kind == "vectors":
            mrtrix("tensor2metric", out, "-vector", out := path.with_suffix(".vectors.nii"))
        return out
    bvecs = scan.bvecs @ voxel_axes(scan.affine)
    bvecs = np.loadtxt(path.with_suffix(".bvec")).T if convention == "fsl" else bvecs
    fit = TensorModel(gradient_table(scan.bvals, bvecs=bvecs)).fit(scan.data)
    values = {
        "vectors": fit.evecs[..., 0],
        "tensor": fit.lower_triangular(),
        "fod": sf_to_sh(scan.data[..., 1:], Sphere(xyz=bvecs[1:]), sh_order_max=4),
    }[kind]
    if (kind, convention) == ("tensor", "fsl"):
        values = fit.quadratic_form[..., *np.triu_indices(3)]
    save_image(out, values, scan.affine)
    return out


@pytest.mark.parametrize(
    ("kind", "convention"),
    [(kind, program) for kind in ("tensor", "vectors") for program in ("mrtrix", "fsl", "dipy")]
    + [("fod", "dipy")],
)
def test_moving_a_fit_is_fitting_the_moved_scan(pair, mrtrix, capsys, kind, convention):
    before, after = (fitted(path, kind, convention, mrtrix) for path in pair[:2])
    wanted = load_image(after)[0]

    def error(*options):
        found = applied(before, pair[2], *options)
        signs = np.sign((found * wanted).sum(-1, keepdims=True))
        return np.linalg.norm(signs * found - wanted) / np.linalg.norm(wanted)

    assert error("--kind", kind, "--convention", convention) < 2e-3 < 0.1 < error("--kind", "plain")
    assert f"convention of {convention}" in capsys.readouterr().out.lower()
    if kind == "tensor":  # the order shows in the values
        assert error("--kind", kind) < 2e-3
        wrong = "fsl" if convention == "mrtrix" else "mrtrix"
        words = before, pair[2], "-o", before.with_name("no.nii"), "--kind", kind
        assert main(["apply", *map(str, words), "--convention", wrong]) == 2
        assert f"try --convention {convention}" in capsys.readouterr().err


@pytest.mark.skipif(not shutil.which("antsApplyTransforms"), reason="ANTs is not installed")
@pytest.mark.parametrize(("kind", "number"), [("vectors", "1"), ("tensor", "2")])
def test_ants_turns_them_alike(pair, tmp_path, kind, number):
    values, affine = load_image(fitted(pair[0], kind, "dipy", None))
    intent = {"vectors": "vector", "tensor": "symmetric matrix"}[kind]
    save_image(image := tmp_path / "image.nii", values[:, :, :, None], affine, intent=intent)
    save_itk_warp(warp := tmp_path / "itk.nii", *load_image(pair[2]))
    save_image(grid := tmp_path / "grid.nii", load(pair[1]).b0, load(pair[1]).affine)
    # ANTs gets the turn as a matrix. Given this field, it disagrees with its own answer for that.
    turn = (Deformation.load(warp).jacobian().mean((0, 1, 2)).numpy() * [-1, -1, 1]).T * [-1, -1, 1]
    sitk.WriteTransform(
        sitk.AffineTransform(turn.T.ravel().tolist(), (0, 0, 0)), tmp_path / "t.mat"
    )
    words = "-d", "3", "-e", number, "-i", image, "-r", grid, "-t", tmp_path / "t.mat"
    subprocess.run(["antsApplyTransforms", *words, "-o", tmp_path / "a.nii"], check=True)
    inner = (slice(2, -2),) * 3
    theirs = load_image(tmp_path / "a.nii")[0][inner]
    plain, ours = (applied(image, warp, "--kind", how)[inner] for how in ("plain", kind))
    assert np.linalg.norm(ours - theirs) < 0.02 * np.linalg.norm(plain - theirs)
    assert nib.load(tmp_path / "out.nii").header.get_intent()[0] == intent


def test_a_shear_takes_the_first_axis_along_and_keeps_the_eigenvalues():
    shear = torch.tensor([[1.0, 0, 0], [1, 1, 0], [0, 0, 1]])
    turned = reorient_tensors(torch.tensor([3.0, 2, 1]).diag(), shear.inverse())
    wanted = torch.tensor([[2.5, 0.5, 0], [0.5, 2.5, 0], [0, 0, 1]])
    torch.testing.assert_close(turned, wanted)


def test_vectors_of_opposite_sign_do_not_cancel(tmp_path):
    vectors, grid = np.zeros((4, 4, 4, 6), "f4"), Grid.centred((4, 4, 4))
    vectors[::2, ..., 0], vectors[1::2, ..., 0] = 2, -2
    save_image(tmp_path / "v.nii", vectors, grid.affine)
    Deformation(grid.points() + 0.4, grid).save(tmp_path / "w.nii")
    found = applied(tmp_path / "v.nii", tmp_path / "w.nii", "--kind=vectors", "--convention=mrtrix")
    assert found == pytest.approx(vectors, abs=1e-5)


def wavy(grid, seed):
    points = grid.points()
    turn = random_rotations(1, seed=seed)[0].to(points)
    return Deformation(points @ turn + 2 * (points.roll(1, -1) / 20 + seed).sin(), grid)


def test_a_chain_interpolates_once(tmp_path):
    grid, images = Grid.centred((20, 20, 20), 2.0), np.random.default_rng(0).random((20, 20, 20))
    save_image(image := tmp_path / "a.nii", images.astype("f4"), grid.affine)
    first, second = wavy(Grid.centred((30, 30, 30), 2.0), 1), wavy(Grid.centred((9, 9, 9), 2.0), 2)
    first.save(tmp_path / "1.nii"), second.save(tmp_path / "2.nii")
    wanted = resample(torch.tensor(images).float(), grid, first.compose(second))
    twice = resample(resample(torch.tensor(images).float(), grid, first), first.grid, second)
    found = applied(image, tmp_path / "1.nii", tmp_path / "2.nii")
    assert np.abs(found - wanted.numpy()).max() < 1e-4 < 0.1 < np.abs(found - twice.numpy()).max()


def test_a_chain_turns_by_both_of_its_fields(pair, tmp_path):
    before, large = fitted(pair[0], "tensor", "dipy", None), Grid.centred((20, 20, 20), 4.0)
    positions, affine = load_image(pair[2])
    turn = rigid_motion(random_rotations(1, seed=7)[0]).float()
    Deformation.from_matrix(turn, large).save(tmp_path / "1.nii")
    save_image(tmp_path / "2.nii", positions @ turn[:3, :3].numpy(), affine)
    found = applied(before, tmp_path / "1.nii", tmp_path / "2.nii", "--kind", "tensor")
    assert found == pytest.approx(applied(before, pair[2], "--kind", "tensor"), abs=1e-7)


def test_another_grid_is_empty_beyond_the_field(tmp_path):
    small, large = Grid.centred((5, 5, 5), 2.0), Grid.centred((20, 20, 20), 1.0)
    save_image(ramp := tmp_path / "a.nii", large.points()[..., 0].numpy() + 50, large.affine)
    Deformation(small.points() + 1, small).save(warp := tmp_path / "w.nii")
    wanted = (large.points()[..., 0] + 51) * small.contains(large.points())
    assert applied(ramp, warp, "--grid", ramp) == pytest.approx(wanted.numpy(), abs=1e-4)
    assert applied(ramp, warp, "--voxel-size", 1)[:, 4, 4] == pytest.approx(np.arange(47, 56))


@pytest.mark.parametrize("name", ["a.nii.gz", "a.mif"])
def test_slabs_on_disk_give_what_memory_does(brain, tmp_path, monkeypatch, name):
    grid = Grid(brain.scan.data.shape, brain.scan.affine).respaced(12.0, margin=100)
    brain.scan.save(tmp_path / "dwi.nii"), (field := wavy(grid, 1)).save(tmp_path / "w.nii")
    monkeypatch.setattr(application, "_SLAB", 300_000)
    words = tmp_path / "dwi.nii", tmp_path / "w.nii", "-o", tmp_path / name
    assert main(["apply", *map(str, words)]) == 0
    found, wanted = load(tmp_path / name), resample_scan(brain.scan, field)
    assert found.bvecs == pytest.approx(wanted.bvecs, abs=1e-4)
    assert np.abs(found.data - wanted.data).max() < 1e-3 * wanted.data.max()


def test_the_function_takes_deformations_in_memory_and_on_disk(pair, tmp_path, capsys):
    before, after, warp = pair
    field = Deformation.load(warp)
    same = Deformation(field.grid.points().double().requires_grad_(), field.grid)
    for n, given in enumerate([field, str(warp), [warp, same]]):
        found = load(dwigeom.apply(str(before), given, tmp_path / f"{n}.nii"))
        assert np.abs((found.bvecs * load(after).bvecs).sum(1))[1:] == pytest.approx(1, abs=1e-4)
        assert found.data == pytest.approx(load(after).data, abs=0.1)
    assert not capsys.readouterr().out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"output": "after.nii"}, "exists already"),
        ({"output": "before.nii", "force": True}, "also an input"),
        ({"kind": "fodf"}, "nothing that we know"),
        ({"kind": "tensor", "convention": "FSL"}, "nothing that we know"),
        ({"grid": "after.nii", "voxel_size": 2}, "not both"),
        ({"deformations": []}, "at least one"),
        ({"bvals": "none.bval"}, "none.bval: cannot be read"),
    ],
)
def test_the_function_refuses_as_the_command_does(pair, tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    usual = {"image": "before.nii", "deformations": "warp.nii", "output": "new.nii"}
    with pytest.raises(dwigeom.InputError, match=message):
        dwigeom.apply(**usual | options)
    with pytest.raises(TypeError, match="voxelsize"):
        dwigeom.apply(**usual, voxelsize=2)
    assert not list(tmp_path.glob("*new*"))


@pytest.mark.parametrize("kind", ["scan", "tensor", "fod"])
def test_an_image_with_as_many_volumes_as_an_fodf_is_read_once(pair, monkeypatch, kind):
    if kind == "scan":
        load(pair[0]).only(np.arange(15)).save(source := pair[0].with_name("few.nii"))
    else:
        source = fitted(pair[0], kind, "dipy", None)
    opened, unpacked = [], header.unpacked
    monkeypatch.setattr(
        header, "unpacked", lambda *words: opened.append(words[0]) or unpacked(*words)
    )
    applied(source, pair[2], *(["--convention", "dipy"] if kind == "fod" else []))
    assert opened.count(source) == 1


def test_every_output_is_held_against_another_run(pair, tmp_path, capsys):
    for held, words in (
        ("new.bvec", ["apply", pair[0], pair[2]]),
        ("5tt.nii", ["segment", pair[0], "--5tt", tmp_path / "5tt.nii"]),
    ):
        with own_files([tmp_path / held], [], force=False):
            assert main([*map(str, words), "-o", str(tmp_path / "new.nii")]) == 2
        assert f"{held}: another run is writing here" in capsys.readouterr().err
    assert not list(tmp_path.glob("*new*"))
