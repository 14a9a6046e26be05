"""The commands and their options. This module imports nothing heavy."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from dwigeom import __version__


def _add_scan_options(parser: ArgumentParser, role: str = "", mask: bool = True) -> None:
    flag = f"--{role}-" if role else "--"
    group = parser.add_argument_group(f"{role} scan".strip())
    if mask:
        group.add_argument(f"{flag}mask", type=Path, metavar="FILE", help="brain mask, on any grid")
    for name, what in (
        ("bvals", "FSL b-values"),
        ("bvecs", "FSL directions"),
        ("grad", "MRtrix table"),
    ):
        text = f"{what}, if not beside the image"
        group.add_argument(f"{flag}{name}", type=Path, metavar="FILE", help=text)


def scan_options(options: Namespace, role: str = "") -> dict[str, Any]:
    """Return the keyword arguments of `dwigeom.load` for one scan."""
    prefix = f"{role}_" if role else ""
    files = {
        key: getattr(options, prefix + key, None) for key in ("bvals", "bvecs", "grad", "mask")
    }
    rest = ("b0_threshold", "trust_volumes", "trust_gradients")
    return files | {key: getattr(options, key) for key in rest}


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(prog="dwigeom", description="Geometry for diffusion MRI.")
    parser.add_argument("--version", action="version", version=f"dwigeom {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> ArgumentParser:
        # Without abbreviations, a new option cannot break a script that shortened an old one.
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    info = command("info", "Describe a scan, check it, and give a verdict.")
    info.add_argument("dwi", type=Path, metavar="DWI")
    info.add_argument("--json", action="store_true", help="print JSON, with world directions")
    info.add_argument(
        "--check-gradients", action="store_true", help="say how well the table fits the anatomy"
    )
    _add_scan_options(info)

    register = command("register", "Align one raw diffusion scan to another, or to a 3-D image.")
    register.add_argument("moving", type=Path, metavar="MOVING", help="a scan, or a 3-D image")
    register.add_argument("fixed", type=Path, metavar="FIXED", help="likewise")
    register.add_argument("-o", "--output", type=Path, required=True, metavar="DIR")
    register.add_argument(
        "--transform",
        choices=("rigid", "affine", "nonlinear"),
        default="nonlinear",
        help="the last stage to run (default: nonlinear)",
    )
    register.add_argument(
        "--stiffness", type=float, default=1.0, help="above 1 gives a smoother warp (default: 1)"
    )
    register.add_argument("--fast", action="store_true", help="take less time, and align less well")
    register.add_argument(
        "--model", metavar="NAME_OR_PATH", help="a trained network, such as voxelmorph"
    )
    register.add_argument("--refine", action="store_true", help="optimise on from the model's warp")
    register.add_argument(
        "--whole-flow", action="store_true", help="warp the scan by a steerable model's own turns"
    )
    for role in ("moving", "fixed"):
        register.add_argument(
            f"--{role}-lesion", type=Path, metavar="MASK", help="a region to leave out of the loss"
        )
        _add_scan_options(register, role)

    segment = command("segment", "Label the tissues and structures of the brain in a raw scan.")
    segment.add_argument("dwi", type=Path, metavar="DWI")
    segment.add_argument("-o", "--output", type=Path, required=True, metavar="LABELS")
    segment.add_argument("--model", metavar="NAME_OR_PATH", help="a network that you have trained")
    segment.add_argument("--probabilities", type=Path, metavar="FILE", help="also write these, 4-D")
    for flag, what in (
        ("--structures", "FreeSurfer's numbers, and their volumes in a .csv beside"),
        ("--5tt", "MRtrix's five-tissue image"),
        ("--brain-mask", "the brain that was found"),
    ):
        segment.add_argument(flag, type=Path, metavar="FILE", help=f"also write {what}")
    segment.add_argument("--lesion", type=Path, metavar="MASK", help="the fifth tissue of --5tt")
    segment.add_argument("--overlay", type=Path, metavar="PNG", help="also draw the labels")
    segment.add_argument("--report", type=Path, metavar="HTML", help="also write a report")
    _add_scan_options(segment)

    apply = command("apply", "Take an image or streamlines through deformations, reoriented.")
    apply.add_argument("image", type=Path, metavar="INPUT", help="an image, .tck, .trk or .trx")
    apply.add_argument(
        "deformation",
        type=Path,
        nargs="+",
        metavar="DEFORMATION",
        help="a field, or a matrix from ANTs; the first comes first",
    )
    apply.add_argument("-o", "--output", type=Path, required=True, metavar="OUT")
    apply.add_argument("--labels", action="store_true", help="take the nearest voxel's value")
    apply.add_argument(
        "--kind",
        choices=("scan", "fod", "tensor", "vectors", "plain"),
        help="what the image holds, where its file does not show that",
    )
    apply.add_argument(
        "--convention",
        choices=("mrtrix", "fsl", "dipy", "ants"),
        help="the program that wrote the fODFs, tensors or vectors",
    )
    onto = apply.add_mutually_exclusive_group()
    onto.add_argument("--grid", type=Path, metavar="IMAGE", help="write on this image's grid")
    onto.add_argument("--voxel-size", type=float, metavar="MM", help="write voxels of this size")
    _add_scan_options(apply, mask=False)

    template = command("template", "Average the scans of a study. Run it again to resume.")
    template.add_argument("scans", type=Path, nargs="+", metavar="SCAN")
    template.add_argument("-o", "--output", type=Path, required=True, metavar="DIR")
    template.add_argument(
        "--masks", type=Path, nargs="+", metavar="FILE", help="one for each scan, in their order"
    )
    template.add_argument("--voxel-size", type=float, metavar="MM", help="default: the median")
    template.add_argument(
        "--rounds", type=int, default=3, metavar="N", help="nonlinear rounds (default: 3)"
    )
    part = template.add_mutually_exclusive_group()
    part.add_argument("--one-round", action="store_true", help="stop when this round is done")
    part.add_argument(
        "--only", type=int, metavar="K", help="only align the Kth scan, from 1, in this round"
    )

    demo = command("demo", "Register a deformed copy of the sample brain, and write the report.")
    demo.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("dwigeom-demo"),
        metavar="DIR",
        help="default: dwigeom-demo",
    )

    recipe = command("recipe", "Print a recipe in full, to copy and edit, or list their names.")
    recipe.add_argument(
        "recipe", nargs="?", metavar="RECIPE", help="a TOML file, or a name: voxelmorph-quick"
    )

    train = command("train", "Train a network from a recipe. Run it again to resume.")
    train.add_argument("recipe", metavar="RECIPE", help="a TOML file, or a name: voxelmorph-quick")
    train.add_argument("-o", "--output", type=Path, metavar="DIR", help="the run's folder")
    instead = train.add_mutually_exclusive_group()
    instead.add_argument(
        "--estimate", action="store_true", help="only time a few steps, and print the run's cost"
    )
    instead.add_argument(
        "--prepare", action="store_true", help="only fill the cache, which needs no GPU"
    )
    train.add_argument(
        "--jobs", type=int, default=1, metavar="N", help="processes that prepare subjects"
    )
    train.add_argument("--max-steps", type=int, metavar="N", help="cut the run short, to rehearse")

    evaluate = command("evaluate", "Score trained weights and the baselines on the test subjects.")
    evaluate.add_argument("run", metavar="DIR", help="a run's folder, a weights file or a name")
    evaluate.add_argument(
        "-o", "--output", type=Path, metavar="CSV", help="default for a run: DIR/evaluation.csv"
    )
    evaluate.add_argument(
        "--deformations",
        action="append",
        default=[],
        metavar="NAME=DIR",
        help="also score another program's DIR/SUBJECT.nii.gz; may be repeated",
    )
    evaluate.add_argument(
        "--scans", type=Path, metavar="DIR", help="write warped scans, and score TractSeg's masks"
    )
    evaluate.add_argument("--no-mrregister", action="store_true", help="leave MRtrix3's row out")

    train.add_argument("--data", type=Path, help="an HCP or BIDS folder; with --labels, one scan")
    train.add_argument("--labels", type=Path, metavar="FILE", help="classes 1, 2, …; 0 is unknown")
    _add_scan_options(train)
    evaluate.add_argument("--data", type=Path, metavar="DIR", help="an HCP or BIDS folder")
    for reader in (info, register, segment, apply, template, train):
        reader.add_argument(
            "--b0-threshold",
            type=float,
            default=50.0,
            metavar="B",
            help="b-values up to this count as zero (default: 50)",
        )
        reader.add_argument(
            "--trust-volumes", action="store_true", help="leave out no volume, and even out no gain"
        )
        reader.add_argument(
            "--trust-gradients", action="store_true", help="neither correct nor refuse a table"
        )
    for worker in (register, segment, apply, template, evaluate):
        worker.add_argument(
            "--allow-doubtful", action="store_true", help="write a result that looks wrong"
        )
    parser.set_defaults(strict=False)
    for reader in (info, register, segment, apply, template, train, evaluate):
        reader.add_argument("--strict", action="store_true", help="fail on any warning")
    for worker in (register, segment, template, demo, evaluate):
        worker.add_argument("--device", help="cpu, cuda or cuda:N (default: cuda if there is one)")
    for worker in (register, template, demo, train, evaluate):
        worker.add_argument("-q", "--quiet", action="store_true", help="show no progress bar")
    for writer in (register, segment, apply, template, demo, train, evaluate):
        writer.add_argument("--force", action="store_true", help="replace existing results")
    return parser
