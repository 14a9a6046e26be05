"""dwigeom demo"""

from pathlib import Path
from typing import Any

from dwigeom import datasets, register
from dwigeom.cli.register import summarise, write
from dwigeom.io.atomic import staged
from dwigeom.io.ownership import REGISTRATION_FILES, own_folder


def run(output: Path, force: bool, **options: Any) -> None:
    scans = (f"{role}.{end}" for role in ("moving", "fixed") for end in ("nii.gz", "bval", "bvec"))
    with own_folder(output, "demo", [*REGISTRATION_FILES, *scans], force=force):
        subject = datasets.sample()
        print(
            f"fixed: a {subject.source} brain\n"
            "moving: a deformed copy of it, with fresh noise and 24 other directions"
        )
        bvals, bvecs = datasets.gradient_table({1000: 24})
        copy = datasets.deformed_copy(subject, 0, bvals=bvals, bvecs=bvecs)
        result = register(copy.scan, subject.scan, **options)
        with staged(output) as scratch:
            subject.scan.save(scratch / "fixed.nii.gz")
            copy.scan.save(scratch / "moving.nii.gz")
            write(result, scratch)
    assert copy.truth
    errors = copy.truth.displacement, result.deformation.positions - copy.truth.positions
    before, after = (error.norm(dim=-1).numpy()[subject.scan.mask].mean() for error in errors)
    print(f"mean error against the true warp (mm): {before:.2f} before, {after:.2f} after")
    summarise(result, output)
