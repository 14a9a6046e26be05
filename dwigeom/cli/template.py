"""dwigeom template"""

import math
import os
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tqdm import tqdm

from dwigeom.cli import register
from dwigeom.cli.arguments import scan_options
from dwigeom.io import InputError, save_image
from dwigeom.io.atomic import check_outputs, staged
from dwigeom.io.images import stem
from dwigeom.io.ownership import own_folder, recorded, remove
from dwigeom.io.reading import scan_inputs
from dwigeom.io.sidecars import check_tables_are_free

if TYPE_CHECKING:
    from dwigeom.tasks.template import Template

OUTPUTS = ("template.nii.gz", "template.bval", "template.bvec", "mask.nii.gz", "report.html")
WORK = "rounds"


def names_of(paths: list[Path]) -> list[str]:
    """Name each scan by its file or, if two files have one name, by its folders too."""
    stems = [Path(os.path.normpath(stem(path).absolute())) for path in paths]
    names = [path.name for path in stems]
    if len({name.lower() for name in names}) < len(names):
        common = os.path.commonpath([path.parent for path in stems])
        alike = len(set(names)) == 1
        names = ["_".join((p.parent if alike else p).relative_to(common).parts) for p in stems]
    taken = [name.lower() for name in (*names, *OUTPUTS, WORK, "", ".", "..")]
    for path, name in zip(paths, names, strict=True):
        if taken.count(name.lower()) > 1:
            raise InputError(f"{path}: is given twice, or its folder would take another's name")
    return names


def _scans(options: Namespace) -> dict[str, dict[str, Any]]:
    count, masks = len(options.scans), options.masks or [None] * len(options.scans)
    if count < 2:
        raise InputError("a template needs at least two scans")
    if len(masks) != count:
        raise InputError(f"there are {count} scans, but {len(masks)} masks")
    if options.rounds < 1:
        raise InputError(f"--rounds must be at least 1, not {options.rounds}")
    if options.only is not None and not 1 <= options.only <= count:
        raise InputError(f"--only must lie between 1 and {count}, not {options.only}")
    if options.voxel_size is not None and not 1e-3 <= options.voxel_size < math.inf:
        raise InputError(f"--voxel-size must be at least 0.001 mm, not {options.voxel_size}")
    return {
        name: {**scan_options(options), "path": path, "mask": mask}
        for name, path, mask in zip(names_of(options.scans), options.scans, masks, strict=True)
    }


def _write(building: "Template", folder: Path) -> None:
    from dwigeom.viz.template import save_template_report

    (template, results), metrics = building.results(), {}
    for name, result in results:
        with staged(folder / name) as scratch:
            register.write(result, scratch)
        metrics[name] = result.metrics
    with staged(folder) as scratch:
        template.save(scratch / "template.nii.gz")
        save_image(scratch / "mask.nii.gz", template.brain, template.affine)
        save_template_report(template, metrics, scratch / "report.html")
    building.clear()
    remove([building.work / "plan.json"], folder)
    print(f"template: {folder / 'template.nii.gz'}\nreport: {folder / 'report.html'}")


def run(options: Namespace) -> None:
    scans, folder = _scans(options), options.output
    inputs = [file for given in scans.values() for file in scan_inputs(**given)]
    names = [*OUTPUTS, *(f"{name}/{file}" for name in scans for file in register.OUTPUTS)]
    check_outputs([folder / name for name in names], inputs, force=True)
    for scan in (OUTPUTS[0], *(f"{name}/warped.nii.gz" for name in scans)):
        check_tables_are_free(folder / scan)
    if not (folder / WORK / "plan.json").exists() and any((folder / WORK).glob("[!.]*")):
        raise InputError(f"{folder / WORK}: is in the way of the work; choose another output")
    from dwigeom.tasks.devices import choose_device
    from dwigeom.tasks.template import Template

    settings = options.voxel_size, choose_device(options.device), options.allow_doubtful
    building = Template(scans, folder / WORK, options.rounds, *settings)
    work: dict[str, Any] = {"origin": building.plan(), "begun": building.begun}
    work["patience"] = 60 * bool(options.only)  # such jobs start together
    for found in folder.glob("*/warped.nii.gz"):
        if found.parent.name not in scans and found not in recorded(folder, "template"):
            raise InputError(f"{found.parent}: would pass for one of these results; move it away")
    with own_folder(folder, "template", names, inputs, force=options.force, **work) as resumes:
        if not options.only:
            return _build(building, resumes, options)
    if not resumes:
        raise InputError(f"{building.work}: has no template to align to yet; run --one-round first")
    building.align(list(scans)[options.only - 1])  # beside the other such jobs


def _build(building: "Template", resumes: bool, options: Namespace) -> None:
    if not resumes:
        building.clear()
    while True:
        title = f"round {building.round} of {options.rounds + 1}"
        for name in tqdm(building.names, title, disable=options.quiet) if building.round else ():
            building.align(name)
        if building.in_last_round:
            return _write(building, options.output)
        building.end_round()
        if options.one_round:
            return print(f"{title} is done")
