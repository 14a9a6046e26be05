"""MRtrix3's registration of fODFs, from raw scans to a deformation: the peer in every table."""

import subprocess
from pathlib import Path


def mrregister(fixed: Path, moving: Path, out: Path) -> None:
    """Write out/deformation.nii.gz, by normalised two-tissue fODFs and both their contrasts.

    A scan is a folder with dwi.nii.gz, dwi.bval, dwi.bvec and mask.nii.gz. Cropping to the mask
    and stopping at order 4, the highest that mrregister uses by default, are there to make this
    peer as fast as it can be.

    Raises:
        subprocess.CalledProcessError: if one of MRtrix3's programs fails.
    """

    def call(line: str, *paths: Path) -> None:
        remaining = iter(paths)
        words = [str(next(remaining).resolve()) if word == "{}" else word for word in line.split()]
        subprocess.run([*words, "-quiet"], cwd=out, check=True, capture_output=True)

    for n, scan in (("f", fixed), ("m", moving)):
        dwi, mask = scan / "dwi.nii.gz", scan / "mask.nii.gz"
        call(
            f"mrconvert {{}} {n}0.mif -fslgrad {{}} {{}}", dwi, scan / "dwi.bvec", scan / "dwi.bval"
        )
        call(f"mrgrid {n}0.mif crop {n}.mif -uniform -3 -mask {{}}", mask)
        call(f"mrgrid {{}} crop {n}_mask.mif -uniform -3 -mask {{}}", mask, mask)
        inside = f"-mask {n}_mask.mif"
        call(f"dwi2response dhollander {n}.mif {n}_wm.txt {n}_gm.txt {n}_csf.txt {inside}")
        tissues = f"{n}_wm.txt {n}_wm0.mif {n}_csf.txt {n}_csf0.mif"
        call(f"dwi2fod msmt_csd {n}.mif {tissues} -lmax 4,0 {inside}")
        call(f"mtnormalise {n}_wm0.mif {n}_wm.mif {n}_csf0.mif {n}_csf.mif {inside}")
    call(
        "mrregister m_wm.mif f_wm.mif m_csf.mif f_csf.mif -type rigid_affine_nonlinear "
        "-mask1 m_mask.mif -mask2 f_mask.mif -nl_warp there.mif back.mif"
    )
    regrid = "mrgrid there.mif regrid deformation.nii.gz -interp nearest -fill nan"
    call(regrid + " -template {} -strides {}", fixed / "mask.nii.gz", fixed / "dwi.nii.gz")
