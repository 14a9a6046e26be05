"""Registration with a 3-D image: a scan's own T1, and two templates in MNI space, beside ANTs.

It needs ANTs, DWIGEOM_TEST_SCANS, and nilearn for its MNI T1.
"""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import torch
from nibabel.affines import apply_affine
from scipy import ndimage

import dwigeom
from benchmarks.common import pairs, peers
from benchmarks.common.harness import (
    DWIGEOM,
    Row,
    command_line,
    conclude,
    measure,
    show,
)
from benchmarks.common.scores import column, label_dice, warp_labels
from dwigeom import datasets, geometry, io, warp
from dwigeom.datasets.downloads import fetch
from dwigeom.datasets.simulation import atlas
from dwigeom.datasets.simulation.people import TEST
from dwigeom.tasks.learning.comparison import write_scan

T1 = np.array([0, 0.15, 0.75, 1, 0.55])  # outside, CSF, nuclei, white and grey
POSES = 3


def synthetic_t1(index: int) -> io.Image:
    """Give each of a person's tissues one brightness, and add a scalp, blur and noise."""
    bvals, bvecs = datasets.gradient_table({1000: 6})
    person = datasets.person(index, voxel_size=1.5, bvals=bvals, bvecs=bvecs)
    depth = ndimage.distance_transform_edt(person.tissue == 0, 1.5)
    values = T1[person.tissue] + 1.2 * (depth > 7) * (depth < 14)
    noise = np.random.default_rng(index).normal(0, 0.03, values.shape)
    return io.Image(abs(ndimage.gaussian_filter(values, 0.5) + noise), person.scan.affine)


def ants_rigid(scan: io.Scan, t1: Path) -> np.ndarray:
    """Return where ANTs puts each brain voxel in the T1, from the header's pose and by b = 0."""
    with tempfile.TemporaryDirectory() as scratch:
        io.save_image(Path(scratch, "b0.nii"), scan.b0 * scan.brain, scan.affine)
        shutil.copy(t1, Path(scratch, "t1.nii.gz"))
        stage = "-t Rigid[0.1] -m MI[b0.nii,t1.nii.gz,1,32] -c 500x250x100 -f 4x2x1 -s 2x1x0vox"
        for line in (
            f"antsRegistration -d 3 --random-seed 1 -o found {stage}",
            "antsApplyTransforms -d 3 -t found0GenericAffine.mat -r b0.nii -o [pull.nii,1]",
        ):
            subprocess.run(line.split(), cwd=scratch, check=True)
        return warp.Deformation.load(Path(scratch, "pull.nii")).positions.numpy()[scan.mask]


def rigid(scan: io.Scan, t1: io.Image, right: np.ndarray | None = None) -> list[Row]:
    """Turn the head at random, and measure how far from their `right` places its voxels land."""
    rows, brain = [], apply_affine(scan.affine, np.argwhere(scan.brain))
    for rotation in geometry.random_rotations(POSES, seed=len(brain), dtype=torch.float64):
        motion = geometry.rigid_motion(rotation, 50 * rotation[0]).numpy()
        matrix = dwigeom.register(scan.moved(motion), t1, transform="rigid").matrix
        landed = apply_affine(np.linalg.inv(matrix) @ motion, brain)
        error = np.linalg.norm(landed - (brain if right is None else right), axis=1).mean()
        rows.append({"error_mm": float(error)})
        show(f"{scan.name} to its T1", rows[-1])
    return rows


def write_templates(folder: Path) -> dict[str, Path]:
    """Write each template at 2 mm, under both names by which `peers` looks for it."""
    from nilearn.datasets import load_mni152_template

    t1, (strengths, _, grid) = load_mni152_template(resolution=2), atlas.fibres()
    images = {
        "T1": (t1.get_fdata(), t1.affine),
        "anisotropy": (strengths[..., 0].numpy(), grid.affine),
    }
    for name, image in images.items():
        for kind in ("fa", "md"):
            io.save_image(folder / name / f"{kind}.nii", *image)
    return {name: folder / name for name in images}


def atlas_back(subject: datasets.Subject, template: Path, method: str) -> dict[str, float]:
    """Carry the atlas's labels from the template to the subject, and score them there."""
    with tempfile.TemporaryDirectory() as scratch:
        scan, out = write_scan(subject.scan, Path(scratch, "scan")), Path(scratch, "out")
        if method == "ANTs":
            pull, cost = peers.register(method, scan, template)
        else:
            words = scan / "dwi.nii.gz", template / "fa.nii", "--moving-mask", scan / "mask.nii.gz"
            transform = "affine" if method == "affine" else "nonlinear"
            cost = measure(*DWIGEOM, "register", *words, "--transform", transform, "-o", out)
            pull = warp.Deformation.load(out / "inverse_deformation.nii.gz")
    labels, affine = io.load_image(fetch("hcp1065/FreeSurferSeg.nii.gz"))
    logs = pull.determinant()[subject.scan.brain].clamp(1e-3).log()
    overlap = label_dice(warp_labels(labels.astype(np.int32), affine, pull), subject.structures)
    return {"deep_dice": overlap, "sdlogj": float(logs.std()), "seconds": cost["seconds"]}


def main() -> None:
    record, real = command_line(__doc__).parse_args().record, pairs.labelled()
    people = [datasets.person(index) for index in TEST]
    known = [
        row for i, p in zip(TEST, people, strict=True) for row in rigid(p.scan, synthetic_t1(i))
    ]
    t1 = pairs.real_folder(pairs.LABELLED) / "t1.nii.gz"
    unknown = rigid(real.scan, io.Image(*io.load_image(t1)), ants_rigid(real.scan, t1))

    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        for name, template in write_templates(Path(scratch)).items():
            for subject in (*people, real):
                for method in ("affine", "dwigeom", "ANTs"):
                    row = {"template": name, "data": subject.source, "method": method}
                    rows.append(row | atlas_back(subject, template, method))
                    show(f"{subject.scan.name} to {name}, {method}", rows[-1])
    targets = {
        "within 1 mm on simulated people": max(column(known, "error_mm")) < 1,
        "within 1.5 mm of ANTs on the real scan": max(column(unknown, "error_mm")) < 1.5,
    }
    figures = {"ants": peers.ants_version(), "simulated": known, "real": unknown, "rows": rows}
    conclude("images", figures, targets, record)


if __name__ == "__main__":
    main()
