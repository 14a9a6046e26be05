"""The programs that are compared, each as a whole process from raw files to a deformation.

A scan is a folder with dwi.nii.gz, dwi.bval, dwi.bvec and mask.nii.gz. Run as a script, this is
the process of one peer: peers.py mrregister|syn FIXED MOVING OUT
"""

import runpy
import subprocess
import sys
from pathlib import Path

from harness import measure


def run(method: str, fixed: Path, moving: Path, out: Path) -> dict[str, float]:
    """Have `method` write out/deformation.nii.gz; return the time and memory that it took."""
    if method != "dwigeom":
        out.mkdir(parents=True)
        return measure(sys.executable, __file__, method, fixed.resolve(), moving.resolve(), out)
    scans = (moving / "dwi.nii.gz", fixed / "dwi.nii.gz")
    masks = ("--moving-mask", moving / "mask.nii.gz", "--fixed-mask", fixed / "mask.nii.gz")
    return measure(sys.executable, "-m", "dwigeom", "register", *scans, *masks, "-o", out)


def mrtrix_version() -> str:
    printed = subprocess.run(["mrregister", "-version"], capture_output=True, text=True, check=True)
    return printed.stdout.split()[2]


def mrregister(fixed: Path, moving: Path, out: Path) -> None:
    """Run the library's pipeline from its file: importing torch is no part of this peer's time."""
    pipeline = Path(__file__).parents[1] / "dwigeom" / "tasks" / "mrregister.py"
    runpy.run_path(str(pipeline))["mrregister"](fixed, moving, out)


def syn(fixed: Path, moving: Path, out: Path) -> None:
    """DIPY's tensor fit, its affine pipeline on FA, then SyN with cross-correlation."""
    import nibabel as nib
    import numpy as np
    from dipy.align import affine_registration
    from dipy.align.imwarp import SymmetricDiffeomorphicRegistration
    from dipy.align.metrics import CCMetric
    from dipy.core.gradients import gradient_table
    from dipy.reconst.dti import TensorModel

    def fa(scan: Path) -> tuple[np.ndarray, np.ndarray]:
        image, mask = nib.load(scan / "dwi.nii.gz"), nib.load(scan / "mask.nii.gz").get_fdata() > 0
        table = gradient_table(np.loadtxt(scan / "dwi.bval"), bvecs=np.loadtxt(scan / "dwi.bvec").T)
        return TensorModel(table).fit(image.get_fdata(), mask=mask).fa, image.affine

    (target, target_affine), (source, source_affine) = fa(fixed), fa(moving)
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


if __name__ == "__main__":
    {"mrregister": mrregister, "syn": syn}[sys.argv[1]](*map(Path, sys.argv[2:]))
