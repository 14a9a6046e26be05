"""The programs that are compared, each as a whole process from raw files to a deformation.

A scan is a folder with dwi.nii.gz, dwi.bval, dwi.bvec and mask.nii.gz. For ANTs, the moving one may
be a template, whose folder has fa.nii and md.nii: the images to match those maps with.
"""

import runpy
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from benchmarks.common.harness import DWIGEOM, ROOT, Row, as_command, measure


def register(method: str, fixed: Path, moving: Path, *flags: object) -> tuple[Any, Row]:
    """Return the `Deformation` that a method finds, and the time and memory that it took.

    Any method that is not a peer is `dwigeom register`, with those `flags`.
    """
    from dwigeom.warp import Deformation  # which imports torch

    with tempfile.TemporaryDirectory() as out:
        if method in PEERS:
            cost = measure(*as_command(run_peer, method, fixed.resolve(), moving.resolve(), out))
        else:
            scans = moving / "dwi.nii.gz", fixed / "dwi.nii.gz"
            masks = "--moving-mask", moving / "mask.nii.gz", "--fixed-mask", fixed / "mask.nii.gz"
            cost = measure(*DWIGEOM, "register", *scans, *masks, *flags, "-o", out)
        return Deformation.load(Path(out, "deformation.nii.gz")), cost


def run_peer(method: str, *folders: str) -> None:
    PEERS[method](*map(Path, folders))


def ants_version() -> str:
    return subprocess.check_output(["antsRegistration", "--version"], text=True).split()[2]


def mrtrix_version() -> str:
    printed = subprocess.run(["mrregister", "-version"], capture_output=True, text=True, check=True)
    return printed.stdout.split()[2]


def mrregister(fixed: Path, moving: Path, out: Path) -> None:
    """Run the library's pipeline from its file: importing torch is no part of this peer's time."""
    pipeline = ROOT / "dwigeom" / "tasks" / "mrregister.py"
    runpy.run_path(str(pipeline))["mrregister"](fixed, moving, out)


def _tensors(scan: Path) -> tuple[Any, Any]:
    """Return DIPY's fit of a scan's tensors, and its affine."""
    from dipy.core.gradients import gradient_table
    from dipy.io.image import load_nifti
    from dipy.reconst.dti import TensorModel

    data, affine = load_nifti(scan / "dwi.nii.gz")
    mask = load_nifti(scan / "mask.nii.gz")[0] > 0
    table = gradient_table(np.loadtxt(scan / "dwi.bval"), bvecs=np.loadtxt(scan / "dwi.bvec").T)
    return TensorModel(table).fit(data.astype(float), mask=mask), affine


def _write_maps(scan: Path, name: str, out: Path) -> None:
    """Write NAME_fa.nii and NAME_md.nii. A peer takes time for every voxel, so the air is cut."""
    if (scan / "fa.nii").exists():
        for kind in ("fa", "md"):
            shutil.copy(scan / f"{kind}.nii", out / f"{name}_{kind}.nii")
        return
    fit, affine = _tensors(scan)
    inside = np.argwhere(fit.md > 0)
    box = tuple(map(slice, np.maximum(inside.min(0) - 4, 0), inside.max(0) + 5))
    for kind, values in (("fa", fit.fa), ("md", np.clip(fit.md / 3e-3, 0, 1))):
        nib.Nifti1Image(values, affine).slicer[box].to_filename(out / f"{name}_{kind}.nii")


def _join(chain: str, fixed: Path, out: Path) -> None:
    """Write a chain of ANTs' transforms as one deformation on the fixed scan's grid."""
    line = f"antsApplyTransforms -d 3 {chain} -o [deformation.nii.gz,1] -r"
    subprocess.run([*line.split(), fixed / "mask.nii.gz"], cwd=out, check=True)


def ants(fixed: Path, moving: Path, out: Path) -> None:
    """ANTs' rigid and affine stages, then its SyN with cross-correlation on FA and diffusivity."""
    _write_maps(fixed, "f", out)
    _write_maps(moving, "m", out)
    maps = ("f_fa.nii,m_fa.nii,1", "f_md.nii,m_md.nii,0.5")
    information = " ".join(f"-m MI[{pair},32,Regular,0.5]" for pair in maps)
    correlation = " ".join(f"-m CC[{pair},2]" for pair in maps)
    levels = "-f 4x2x1 -s 2x1x0vox"
    linear = f"{information} -c [500x250x50,1e-6,10] {levels}"
    stages = (
        f"-r [f_md.nii,m_md.nii,1] -t Rigid[0.1] {linear} -t Affine[0.1] {linear} "
        f"-t SyN[0.2,3,0] {correlation} -c [100x70x20,1e-7,8] {levels}"
    )
    line = f"antsRegistration -d 3 --float 1 --random-seed 1 -o found {stages}"
    subprocess.run(line.split(), cwd=out, check=True)
    _join("-t found1Warp.nii.gz -t found0GenericAffine.mat", fixed, out)


def fireants(fixed: Path, moving: Path, out: Path) -> None:
    """FireANTs' affine and greedy stages, on the maps and the levels that ANTs has."""
    import torch
    from fireants.io import BatchedImages, Image
    from fireants.registration.affine import AffineRegistration
    from fireants.registration.greedy import GreedyRegistration
    from fireants.registration.moments import MomentsRegistration

    def both_maps(scan: Path, name: str) -> Any:
        _write_maps(scan, name, out)
        fa, md = (Image.load_file(str(out / f"{name}_{k}.nii"), device="cpu") for k in ("fa", "md"))
        fa.array = torch.cat([fa.array, md.array], 1)
        return BatchedImages([fa])

    pair = both_maps(fixed, "f"), both_maps(moving, "m")
    centres = MomentsRegistration(1, *pair)
    centres.optimize()
    start = centres.get_affine_init()
    affine = AffineRegistration([4, 2, 1], [200, 100, 20], *pair, init_rigid=start, loss_type="mse")
    affine.optimize()
    start = affine.get_affine_matrix().detach()
    chosen = {"cc_kernel_size": 5, "optimizer_lr": 1.0}  # by Dice, on the validation people
    greedy = GreedyRegistration([4, 2, 1], [100, 70, 20], *pair, init_affine=start, **chosen)
    greedy.optimize()
    greedy.save_as_ants_transforms(str(out / "found.nii.gz"))
    _join("-t found.nii.gz", fixed, out)


def syn(fixed: Path, moving: Path, out: Path) -> None:
    """DIPY's tensor fit, its affine pipeline on FA, then SyN with cross-correlation."""
    from dipy.align import affine_registration
    from dipy.align.imwarp import SymmetricDiffeomorphicRegistration
    from dipy.align.metrics import CCMetric

    (target, target_affine), (source, source_affine) = _tensors(fixed), _tensors(moving)
    target, source = target.fa, source.fa
    _, matrix = affine_registration(
        source,
        target,
        moving_affine=source_affine,
        static_affine=target_affine,
        pipeline=["center_of_mass", "rigid", "affine"],
        level_iters=[1000, 100, 10],
    )
    optimiser = SymmetricDiffeomorphicRegistration(CCMetric(3), level_iters=[100, 100, 25])
    mapping = optimiser.optimize(
        target,
        source,
        static_grid2world=target_affine,
        moving_grid2world=source_affine,
        prealign=matrix,
    )
    # Warping the moving scan's own coordinates gives the pull-back, whatever DIPY stores inside.
    world = nib.affines.apply_affine(source_affine, np.moveaxis(np.indices(source.shape), 0, -1))
    positions = np.stack([mapping.transform(world[..., axis]) for axis in range(3)], -1)
    positions[mapping.transform(np.ones(source.shape)) < 0.999] = np.nan
    nib.save(nib.Nifti1Image(positions, target_affine), out / "deformation.nii.gz")


def hmrf(folder: str, contrast: str, output: str) -> None:
    """DIPY's tensor fit, then its classifier of three tissues on "FA" or "MD"."""
    from dipy.segment.tissue import TissueClassifierHMRF

    fit, affine = _tensors(Path(folder))
    image = fit.fa if contrast == "FA" else fit.md.clip(0, 3e-3) / 3e-3
    labels = TissueClassifierHMRF(verbose=False).classify(image, 3, 0.1)[1]
    nib.save(nib.Nifti1Image(labels.astype(np.uint8), affine), output)


PEERS = {"mrregister": mrregister, "syn": syn, "ANTs": ants, "FireANTs": fireants}
