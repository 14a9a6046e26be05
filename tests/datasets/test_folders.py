from dataclasses import replace

import numpy as np
import pytest

from dwigeom import InputError, InputWarning, datasets, io
from dwigeom.anatomy import tissue_from_freesurfer
from dwigeom.datasets.layouts import find_subjects


@pytest.fixture(scope="module")
def subject():
    whole = datasets.simulate(3, voxel_size=7.0, lesions=12)
    return replace(whole, bundles={name: whole.bundles[name] for name in list(whole.bundles)[:2]})


def write(subject, folder, layout, count=3):
    for name in range(100, 100 + count):
        datasets.write_subject(subject, folder, str(name), layout=layout)


@pytest.mark.parametrize(("layout", "prefix"), [("hcp", ""), ("bids", "sub-")])
def test_what_is_written_is_read(subject, tmp_path, layout, prefix):
    write(subject, tmp_path / "données [1]", layout, 5)
    cohort = datasets.folder_cohort(tmp_path / "données [1]", validation=1, test=1)
    names = (cohort.reference, *cohort.test, *cohort.validation, *cohort.train)
    assert names == tuple(f"{prefix}{n}" for n in range(100, 105))
    read = cohort[names[3]]
    for field in ("data", "affine", "bvals", "bvecs", "mask"):
        assert np.allclose(getattr(read.scan, field), getattr(subject.scan, field), atol=1e-6)
    assert np.array_equal(read.tissue, subject.tissue)
    assert subject.lesions.any() and np.array_equal(read.lesions, subject.lesions)
    assert read.bundles.keys() == subject.bundles.keys()
    assert all(np.array_equal(read.bundles[name], mask) for name, mask in subject.bundles.items())


def test_hcp_as_it_comes(subject, tmp_path):
    """Its b = 0 is 5, its b-values jitter, and its labels are on a finer grid stored LAS."""
    write(subject, tmp_path, "hcp", 1)
    home = tmp_path / "100/T1w"
    files = {"data.nii.gz", "bvals", "bvecs", "nodif_brain_mask.nii.gz", "tractseg_output"}
    assert {path.name for path in (home / "Diffusion").iterdir()} == files
    np.savetxt(home / "Diffusion/bvals", (subject.scan.bvals + 5 * (-1) ** np.arange(33))[None])
    labels, affine = io.load_image(home / "wmparc.nii.gz")
    fine = np.kron(labels, np.ones((3, 3, 3), labels.dtype))[::-1]
    to_coarse = np.diag([-1, 1, 1, 3]) / 3
    to_coarse[:3, 3] = len(labels) - 2 / 3, -1 / 3, -1 / 3
    io.save_image(home / "wmparc.nii.gz", fine, affine @ to_coarse)
    read = datasets.folder_cohort(tmp_path)["100"]
    assert read.scan.bvals[0] == 0 and len(read.scan.shells) == 1
    assert np.array_equal(read.tissue, subject.tissue)


@pytest.mark.parametrize("given", ["", "HCP_1200", "HCP_1200/derivatives/hcp_pipeline"])
def test_dipy_layout_has_no_mask(subject, tmp_path, given):
    bare = replace(subject, scan=replace(subject.scan, mask=None), bundles={}, lesions=None)
    write(bare, tmp_path / "HCP_1200/derivatives/hcp_pipeline", "bids", 1)
    assert next(tmp_path.rglob("sub-100/anat/sub-100_aparc+aseg_seg.nii.gz"))
    read = datasets.folder_cohort(tmp_path / given)["sub-100"]
    assert (read.scan.mask == subject.scan.mask).mean() > 0.9
    assert np.array_equal(read.tissue, subject.tissue) and not read.bundles and read.lesions is None


def test_bids_sessions_and_derivatives(subject, tmp_path):
    scan = subject.scan
    for session in "12":
        scan.save(tmp_path / f"sub-a/ses-{session}/dwi/sub-a_ses-{session}_dwi.nii.gz")
    (tmp_path / "sub-b/anat").mkdir(parents=True)
    derived = tmp_path / "derivatives/masks/sub-a/ses-1"
    for space, lesions in (("_space-MNI", scan.mask), ("_to-use", subject.lesions)):
        name = f"anat/sub-a_ses-1{space}_desc-lesion_mask.nii.gz"
        io.save_image(derived / name, lesions, scan.affine)
    io.save_image(derived / "dwi/sub-a_ses-1_desc-brain_mask.nii", subject.tissue == 3, scan.affine)
    with pytest.warns(
        InputWarning, match="no dwi folder: sub-b|several scans, used: sub-a_ses-1"
    ) as caught:
        cohort = datasets.folder_cohort(tmp_path)
    assert len(caught) == 2 and cohort.train == ()
    assert np.array_equal(cohort["sub-a"].lesions, subject.lesions)
    assert np.array_equal(cohort["sub-a"].scan.mask, subject.tissue == 3)


@pytest.mark.parametrize(
    ("layout", "missing", "named"),
    [
        ("hcp", "102/T1w/Diffusion/data.nii.gz", "data.nii.gz: no such file"),
        ("hcp", "102/T1w/Diffusion/nodif_brain_mask.nii.gz", "nodif_brain_mask.nii.gz: no such"),
        ("hcp", "102/T1w/Diffusion/bvecs", "no .bvec file"),
        ("bids", "sub-102/dwi/sub-102_dwi.nii.gz", "sub-102_dwi.nii.gz: no such file"),
    ],
)
def test_a_missing_file_is_named_at_once(subject, tmp_path, layout, missing, named):
    write(subject, tmp_path, layout)
    (tmp_path / missing).unlink()
    with pytest.raises(InputError, match=f"102.*{named}"):
        datasets.folder_cohort(tmp_path)
    assert len(datasets.folder_cohort(tmp_path, train=1).train) == 1  # it is not among these


def test_an_hcp_subject_with_no_diffusion_data_is_left_out(subject, tmp_path):
    write(subject, tmp_path, "hcp", 1)
    (tmp_path / "099/T1w").mkdir(parents=True)
    with pytest.warns(InputWarning, match="no Diffusion folder: 099"):
        assert datasets.folder_cohort(tmp_path).reference == "100"


def test_a_wrong_folder(subject, tmp_path):
    for folder, message in ((tmp_path / "none", "no such folder"), (tmp_path, "holds no subject")):
        with pytest.raises(InputError, match=message):
            datasets.folder_cohort(folder)
    write(subject, tmp_path, "hcp", 2)
    with pytest.raises(InputError, match="2 subjects, too few"):
        datasets.folder_cohort(tmp_path, train=1, test=1)


@pytest.mark.parametrize(
    ("tissue", "codes"),
    [
        (0, [0, 7, 8, 16, 31, 46, 47, 63, 77, 85, 250, 999, 2999, 7001, 8103, 20000]),
        (1, [4, 5, 14, 15, 24, 43, 44, 72]),
        (2, [10, 11, 12, 13, 17, 18, 26, 28, 49, 50, 51, 52, 53, 54, 58, 60]),
        (3, [2, 41, 251, 255, 3000, 4035, 5002, 13101, 14175]),
        (4, [1000, 1035, 2000, 11101, 12175]),
    ],
)
def test_freesurfer_labels(tissue, codes):
    assert (tissue_from_freesurfer(np.array(codes, np.float32)) == tissue).all()


def test_stanford_hardi_from_a_stand_in_for_the_fetcher(subject, tmp_path, monkeypatch):
    subject.scan.save(tmp_path / "HARDI150.nii.gz")
    reduced = np.array([0, 70, 80, 1, 3], np.int16)[subject.tissue]
    io.save_image(tmp_path / "aparc-reduced.nii.gz", reduced, subject.scan.affine)
    rows = ["new label, freesurfer label, freesurfer name", '1, 2, "white"', '1, 77, "spots"']
    rows += ['3, 1032, "cortex"', '70, 4, "ventricle"', '80, 10, "thalamus"', ""]
    (tmp_path / "label_info.txt").write_text("\n".join(rows) + "\n")
    files = {
        "stanford_hardi": [tmp_path / f"HARDI150.{end}" for end in ("nii.gz", "bval", "bvec")],
        "stanford_labels": tmp_path / "aparc-reduced.nii.gz",
    }
    monkeypatch.setattr("dipy.data.get_fnames", lambda name: files[name])
    assert np.array_equal(datasets.stanford_hardi().tissue, subject.tissue)
    files.clear()
    with pytest.raises(InputError, match="could not fetch"):
        datasets.stanford_hardi()


def qsiprep(subject, root, space):
    """Two runs and a copy in MNI space. Every image but the right ones is empty."""
    scan, home = subject.scan, root / "sub-1/ses-a/dwi"
    empty = np.zeros_like(subject.tissue)
    for name in (f"run-1_space-{space}", "run-1_space-MNI152NLin2009cAsym", f"run-2_space-{space}"):
        scan.save(home / f"sub-1_ses-a_{name}_desc-preproc_dwi.nii.gz")
        mask = scan.mask if name == f"run-1_space-{space}" else empty
        io.save_image(home / f"sub-1_ses-a_{name}_desc-brain_mask.nii.gz", mask, scan.affine)
    own, aseg = "_space-ACPC" * (space == "ACPC"), np.uint8([0, 4, 10, 2, 3])[subject.tissue]
    for name, labels in (
        (f"{own}_desc-aseg_dseg", aseg),
        (f"{own}_dseg", empty),
        ("_space-MNI152NLin2009cAsym_desc-aseg_dseg", empty),
    ):
        io.save_image(root / f"sub-1/anat/sub-1{name}.nii.gz", labels, scan.affine)
    return home


@pytest.mark.parametrize("space", ["T1w", "ACPC"])
def test_qsiprep_gives_the_mask_and_labels_of_the_scans_own_space_and_run(subject, tmp_path, space):
    home = qsiprep(subject, tmp_path, space)
    with pytest.warns(InputWarning, match=f"several scans, used: sub-1_ses-a_run-1_space-{space}"):
        found = datasets.folder_cohort(tmp_path)["sub-1"]
    assert np.array_equal(found.scan.mask, subject.scan.mask)
    assert np.array_equal(found.tissue, subject.tissue)

    next(home.glob(f"*run-1_space-{space}*mask*")).unlink()
    with pytest.warns(InputWarning) as caught:
        assert find_subjects(tmp_path)["sub-1"].mask is None
    assert "has masks, but none of the scan's own" in str(caught[-1].message)


def test_a_raw_scan_takes_nothing_that_qsiprep_has_realigned(subject, tmp_path):
    qsiprep(subject, tmp_path / "derivatives/qsiprep", "T1w")
    subject.scan.save(tmp_path / "sub-1/ses-a/dwi/sub-1_ses-a_run-1_dwi.nii.gz")
    with pytest.warns(InputWarning, match="none of the scan's own space") as caught:
        files = find_subjects(tmp_path)["sub-1"]
    assert len(caught) == 2 and files.mask is files.labels is None


def test_the_real_series_is_found_among_others(subject, tmp_path):
    scan, home = subject.scan, tmp_path / "sub-1/dwi"
    for name in ("acq-b0", "acq-full_part-imag", "acq-full_part-mag", "acq-full_part-phase"):
        scan.save(home / f"sub-1_{name}_dwi.nii.gz")
    np.savetxt(home / "sub-1_acq-b0_dwi.bval", 0 * scan.bvals)
    scan.only(np.arange(9)).save(home / "sub-1_acq-extra_dwi.nii.gz")
    with pytest.warns(InputWarning, match="used: sub-1_acq-full_part-mag_dwi"):
        assert "part-mag" in find_subjects(tmp_path)["sub-1"].dwi.name


def test_an_image_with_no_space_serves_the_only_scan_and_a_copy_does_not(subject, tmp_path):
    scan, home = subject.scan, tmp_path / "sub-1/dwi"
    scan.save(home / "sub-1_space-T1w_dwi.nii.gz")
    for ending in ("dilated.nii", "nii"):
        io.save_image(home / f"sub-1_desc-brain_mask.{ending}", scan.mask, scan.affine)
    assert find_subjects(tmp_path)["sub-1"].mask.name == "sub-1_desc-brain_mask.nii"
