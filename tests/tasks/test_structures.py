"""The default network of `segment`, on a person whom it never saw."""

import csv
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
import torch
from scipy import ndimage

import dwigeom
from dwigeom import InputError, InputWarning, datasets, geometry
from dwigeom.cli import main
from dwigeom.io import load_image

DEEP = (4, 43, 16, 10, 49, 11, 50, 12, 51, 13, 52, 17, 53, 18, 54)


def dice(ours, theirs, labels=DEEP):
    pairs = [(ours == label, theirs == label) for label in labels]
    return np.mean([2 * (a & b).sum() / (a.sum() + b.sum()) for a, b in pairs])


@pytest.fixture(scope="module")
def found(anatomy):
    return dwigeom.segment(anatomy.scan)


@pytest.fixture(scope="module")
def written(anatomy, tmp_path_factory):
    """The command's files, for a scan that comes with no mask."""
    folder = tmp_path_factory.mktemp("structures")
    anatomy.scan.save(folder / "dwi.nii.gz")
    words = ["segment", folder / "dwi.nii.gz", "-o", folder / "labels.nii.gz"]
    for name in ("structures", "5tt", "brain-mask"):
        words += [f"--{name}", folder / f"{name}.nii.gz"]
    assert main(list(map(str, words))) == 0
    return folder


def test_it_finds_the_structures_on_their_sides(anatomy, found):
    assert found.classes == ("CSF", "subcortical", "white", "grey")
    assert dice(found.structures, anatomy.structures) > 0.78
    assert dice(found.labels, anatomy.tissue, (2, 3, 4)) > 0.8
    assert np.allclose(found.probabilities.sum(-1), found.brain_mask, atol=1e-5)
    assert np.array_equal(found.probabilities.argmax(-1) + found.brain_mask, found.labels)


def test_neither_the_pose_nor_the_order_of_the_axes_matters(anatomy, found):
    turn = geometry.rotation_matrix(torch.tensor([1.5, -1.0, 2.0], dtype=torch.float64))
    scan = anatomy.scan.moved(geometry.rigid_motion(turn, turn.new_tensor([90, -40, 20])))
    order = np.array([[1, -1], [0, -1], [2, -1]])

    def stored(volume):
        return nib.orientations.apply_orientation(volume, order)

    affine = scan.affine @ nib.orientations.inv_ornt_aff(order, scan.mask.shape)
    scan = replace(scan, data=stored(scan.data), mask=stored(scan.mask), affine=affine)
    assert dice(dwigeom.segment(scan).structures, stored(found.structures)) > 0.9


def test_a_head_that_lies_obliquely_in_its_voxels(anatomy):
    turn = geometry.rotation_matrix(torch.tensor([0.73, 0.59, 0.78]))
    grid = geometry.Grid.centred((74, 74, 74), 3.0)
    grid = geometry.Grid(grid.shape, geometry.rigid_motion(turn).numpy() @ grid.affine)
    oblique = datasets.person(3, grid=grid)
    scan = oblique.scan.moved(geometry.rigid_motion(turn.T))
    assert dice(dwigeom.segment(scan).structures, oblique.structures) > 0.78


def test_a_few_wild_values_change_little(anatomy, found):
    data = anatomy.scan.data.copy()
    data[20, 30, 30], data[30, 40, 35], data[10, 10, 10] = 1e6, np.nan, np.inf
    labels = dwigeom.segment(replace(anatomy.scan, data=data)).labels
    assert (labels != found.labels)[found.brain_mask].mean() < 0.01


def test_what_a_loose_mask_adds_is_background(anatomy, found):
    tight = anatomy.scan.mask
    loose = dwigeom.segment(replace(anatomy.scan, mask=ndimage.binary_dilation(tight, None, 4)))
    assert (loose.labels != found.labels)[tight].mean() < 0.03
    assert loose.brain_mask[loose.scan.mask & ~tight].mean() < 0.15


def test_very_large_ventricles_are_fluid(anatomy):
    scan = anatomy.scan
    flood = ndimage.binary_dilation(np.isin(anatomy.structures, (4, 43)), None, 6)
    data = scan.data.copy()
    fluid = scan.data[np.isin(anatomy.structures, (4, 43)) & (scan.b0 > 2 * 1000)]
    data[flood] = np.random.default_rng(0).choice(fluid, flood.sum())
    assert (dwigeom.segment(replace(scan, data=data)).labels[flood] == 1).mean() > 0.95


def test_finding_no_brain_is_an_error(anatomy):
    model = dwigeom.models.load("unet").requires_grad_(False)
    model.head.bias[0] = 1e3
    slab = anatomy.scan.mask & (np.arange(anatomy.scan.mask.shape[2]) == 30)
    with pytest.warns(InputWarning), pytest.raises(InputError, match="no adult human brain"):
        dwigeom.segment(replace(anatomy.scan, mask=slab), model=model, allow_doubtful=True)


def test_the_command_writes_structures_volumes_and_the_brain(anatomy, written):
    numbers, brain, labels = (
        load_image(written / f"{name}.nii.gz")[0] for name in ("structures", "brain-mask", "labels")
    )
    assert np.array_equal(brain, labels > 0) and np.array_equal(brain, numbers > 0)
    assert dice(brain, anatomy.scan.mask, [1]) > 0.95
    with (written / "structures.csv").open() as file:
        rows = {row["name"]: row for row in csv.DictReader(file)}
    assert len(rows) == 32 and rows["right putamen"]["number"] == "51"
    assert float(rows["right putamen"]["ml"]) == pytest.approx(0.027 * (numbers == 51).sum())


def test_mrtrix_takes_the_five_tissues_and_tracks_with_them(written, mrtrix):
    five, dwi, tracks = written / "5tt.nii.gz", written / "dwi.nii.gz", written / "tracks.tck"
    mrtrix("5ttcheck", five)
    table = "-fslgrad", written / "dwi.bvec", written / "dwi.bval"
    seeds = "-seed_image", written / "brain-mask.nii.gz", "-select", 50, "-seeds", 50_000
    mrtrix("tckgen", dwi, tracks, "-algorithm", "Tensor_Det", *table, "-act", five, *seeds)
    assert len(nib.streamlines.load(tracks).streamlines) == 50
    fractions, numbers = (load_image(path)[0] for path in (five, written / "structures.nii.gz"))
    for volume, number in enumerate((3, 10, 2, 4)):
        assert fractions[numbers == number].mean(0).argmax() == volume


def test_it_finds_a_real_persons_nuclei(real_scans):
    folder = real_scans / "philips-16dir"
    if not (folder / "structures.nii.gz").exists():
        pytest.skip("there are no labels of structures")
    truth = load_image(folder / "structures.nii.gz")[0]
    assert dice(dwigeom.segment(folder / "dwi.nii.gz").structures, truth) > 0.71


@pytest.mark.parametrize("cut", ["cropped", "blanked"])
def test_what_is_cut_off_has_no_volume(anatomy, found, cut):
    scan, first = anatomy.scan, int(np.argwhere(anatomy.structures == 7)[:, 2].mean())
    if cut == "cropped":
        affine = scan.affine @ nib.affines.from_matvec(np.eye(3), [0, 0, first])
        scan = replace(scan, data=scan.data[:, :, first:], affine=affine, mask=None)
    else:
        scan = replace(scan, data=scan.data * (np.arange(scan.data.shape[2]) >= first)[:, None])
    lacking = [
        {row["number"] for row in result.volumes if row["ml"] is None}
        for result in (found, dwigeom.segment(scan))
    ]
    assert lacking[0] <= {16, 24} and {7, 8, 46, 47} <= lacking[1] and not {10, 12} & lacking[1]


def test_oedema_is_no_csf_and_a_lesion_is_the_fifth_tissue(anatomy):
    scan, points = anatomy.scan, geometry.Grid(anatomy.tissue.shape, anatomy.scan.affine).points()
    region = ((points - torch.tensor([28, 0, 30])).norm(dim=-1) < 22).numpy() & (
        anatomy.tissue == 3
    )
    water = np.percentile(scan.b0[scan.mask], 98) * np.exp(-3e-3 * scan.bvals)
    data = np.where(region[..., None], 0.6 * scan.data + 0.4 * water, scan.data)
    result = dwigeom.segment(replace(scan, data=data), lesion=region)
    assert (result.labels[region] == 1).mean() < 0.1
    assert np.array_equal(result.five_tissues[..., 4], region)
    assert np.allclose(result.five_tissues.sum(-1), result.brain_mask | region, atol=1e-4)


@pytest.mark.parametrize("size", [0.15, 0.5])
def test_a_small_animal_is_refused(anatomy, size):
    small = replace(anatomy.scan, affine=np.diag([size, size, size, 1]) @ anatomy.scan.affine)
    with pytest.raises(InputError, match="human"):
        dwigeom.segment(small)
