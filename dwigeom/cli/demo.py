"""dwigeom demo"""

from argparse import Namespace

import torch

from dwigeom import datasets
from dwigeom.cli.register import OUTPUTS, summarise, write
from dwigeom.io.atomic import staged
from dwigeom.io.ownership import own_folder
from dwigeom.io.scan import scan_files
from dwigeom.tasks import register


def run(options: Namespace) -> None:
    scans = map(str, (*scan_files("moving.nii.gz"), *scan_files("fixed.nii.gz")))
    with own_folder(options.output, "demo", (*OUTPUTS, *scans), force=options.force):
        _demonstrate(options)


def _demonstrate(options: Namespace) -> None:
    subject = datasets.sample()
    print(f"fixed: a {subject.source} brain")
    print("moving: a deformed copy of it, with fresh noise and 24 other directions")
    bvals, bvecs = datasets.gradient_table({1000: 24})
    copy = datasets.deformed_copy(subject, 0, bvals=bvals, bvecs=bvecs)
    result = register(copy.scan, subject.scan, device=options.device, progress=not options.quiet)
    with staged(options.output) as scratch:
        subject.scan.save(scratch / "fixed.nii.gz")
        copy.scan.save(scratch / "moving.nii.gz")
        write(result, scratch)
    assert copy.truth is not None
    brain = torch.tensor(subject.scan.mask)
    errors = (copy.truth.displacement, result.deformation.positions.cpu() - copy.truth.positions)
    before, after = (error[brain].norm(dim=-1).mean() for error in errors)
    print(f"mean error against the true warp (mm): {before:.2f} before, {after:.2f} after")
    summarise(result, options.output)
