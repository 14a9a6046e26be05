"""The commands and their options. This module imports nothing heavy.

Each option is an argument of its command's `run`, and most go on from there to the library under
the same name. Those named GROUP.NAME arrive together, as the dictionary GROUP.
"""

from argparse import SUPPRESS, ArgumentParser
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dwigeom import __version__


class _Command(ArgumentParser):
    def takes(self, usage: str, text: str = "", type: type = Path, **more: Any) -> None:
        """Add an argument or an option from its names and its placeholder: "--rounds N"."""
        *names, metavar = usage.split()
        self.add_argument(*names, metavar=metavar, help=text, type=type, **more)

    def switch(self, flag: str, text: str, **more: Any) -> None:
        self.add_argument(flag, action="store_true", help=text, **more)

    def writes(self, metavar: str, text: str = "", **more: Any) -> None:
        self.takes(f"-o --output {metavar}", text, **more)
        self.switch("--force", "replace existing results")

    def scan_files(self, flag: str = "--", group: str = "reading", mask: bool = True) -> None:
        """Add the files that `dwigeom.load` takes beside a scan."""
        for name, text in {
            "bvals": "FSL b-values, if not beside the image",
            "bvecs": "FSL directions, likewise",
            "grad": "MRtrix table, likewise",
            "mask": "brain mask, on any grid",
        }.items():
            if mask or name != "mask":
                self.takes(f"{flag}{name} FILE", text, dest=f"{group}.{name}")


def build_parser() -> ArgumentParser:
    parser = ArgumentParser("dwigeom", description="Geometry for diffusion MRI.")
    parser.add_argument("--version", action="version", version=f"dwigeom {__version__}")
    commands = parser.add_subparsers(
        dest="command", required=True, metavar="COMMAND", parser_class=_Command
    )

    def command(name: str, summary: str) -> _Command:
        # Without abbreviations, a new option cannot break a script that shortened an old one.
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    info = command("info", "Describe a scan, check it, and give a verdict.")
    info.takes("dwi DWI")
    info.switch("--json", "print JSON, with world directions", dest="as_json")
    info.switch("--check-gradients", "say how well the table fits the anatomy")
    info.scan_files()

    register = command("register", "Align one raw diffusion scan to another, or to a 3-D image.")
    register.writes("DIR", required=True)
    register.add_argument(
        "--transform",
        choices=("rigid", "affine", "nonlinear"),
        default="nonlinear",
        help="the last stage to run (default: nonlinear)",
    )
    register.takes("--stiffness STIFFNESS", "1 by default; more is smoother", float, default=1.0)
    register.switch("--fast", "take less time, and align less well")
    register.takes("--model NAME_OR_PATH", "a trained network, such as voxelmorph", str)
    register.switch("--refine", "optimise on from the model's warp")
    register.switch("--whole-flow", "warp the scan by a steerable model's own turns")
    for role in ("moving", "fixed"):
        register.takes(f"{role}.path {role.upper()}", "a scan, or a 3-D image")
        register.takes(f"--{role}-lesion MASK", "a region to leave out of the loss")
        register.scan_files(f"--{role}-", role)

    segment = command("segment", "Label the tissues and structures of the brain in a raw scan.")
    segment.takes("dwi DWI")
    segment.writes("LABELS", required=True)
    segment.takes("--model NAME_OR_PATH", "a network of your own", str, default=SUPPRESS)
    for flag, attribute, what in (
        ("--probabilities", "probabilities", "one volume for each class"),
        ("--structures", "structures", "FreeSurfer's numbers, and their volumes in a .csv beside"),
        ("--5tt", "five_tissues", "MRtrix's five-tissue image"),
        ("--brain-mask", "brain_mask", "the brain that was found"),
    ):
        segment.takes(f"{flag} FILE", f"also write {what}", dest=f"images.{attribute}")
    segment.takes("--lesion MASK", "the fifth tissue of --5tt")
    segment.takes("--overlay PNG", "also draw the labels")
    segment.takes("--report HTML", "also write a report")
    segment.scan_files()

    predict = command("predict", "Run a network that was trained on a study, on a raw scan.")
    predict.takes("dwi DWI")
    predict.takes("--model RUN", "a run's folder, a weights file or a name", str, required=True)
    predict.writes("OUT", "an image; for masks or maps, also a folder", required=True)
    predict.scan_files()

    apply = command("apply", "Take an image or streamlines through deformations, reoriented.")
    apply.takes("image INPUT", "an image, .tck, .trk or .trx")
    apply.takes("deformations DEFORMATION", "a field, or a matrix from ANTs", nargs="+")
    apply.writes("OUT", required=True)
    apply.switch("--labels", "take the nearest voxel's value")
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
    apply.takes("--grid IMAGE", "write on this image's grid")
    apply.takes("--voxel-size MM", "or write voxels of this size", float)
    apply.scan_files(mask=False)

    template = command("template", "Average the scans of a study. Run it again to resume.")
    template.takes("scans SCAN", nargs="+")
    template.writes("DIR", required=True)
    template.takes("--masks FILE", "one for each scan, in their order", nargs="+")
    template.takes("--voxel-size MM", "default: the median", float)
    template.takes("--rounds N", "nonlinear rounds (default: 3)", int, default=3)
    template.switch("--one-round", "stop when this round is done")
    template.takes("--only K", "or only align the Kth scan, from 1, in this round", int)

    demo = command("demo", "Register a deformed copy of the sample brain, and write the report.")
    demo.writes("DIR", "default: dwigeom-demo", default="dwigeom-demo")

    recipe = command("recipe", "Print a recipe in full, to copy and edit, or list their names.")
    recipe.takes("recipe RECIPE", "a TOML file, or a name", str, nargs="?")

    train = command("train", "Train a network from a recipe. Run it again to resume.")
    train.takes("recipe RECIPE", "a TOML file, or a name: voxelmorph-quick", str)
    train.writes("DIR", "the run's folder")
    train.switch("--estimate", "only time a few steps, and print the run's cost")
    train.switch("--prepare", "or only fill the cache, which needs no GPU")
    train.takes("--jobs N", "processes that prepare subjects", int, default=1)
    train.takes("--max-steps N", "cut the run short, to rehearse", int)
    train.takes("--epochs N", "another length; more makes a finished run longer", int)
    train.takes("--from WEIGHTS", "fine-tune a run, a weights file, or unet", str, dest="start")
    train.takes("--data DATA", "a table, or an HCP or BIDS folder; with --labels, one scan")
    train.takes("--labels FILE", "classes 1, 2, …; 0 is unknown")
    train.scan_files()

    evaluate = command("evaluate", "Score trained weights and the baselines on the test subjects.")
    evaluate.takes("run DIR", "a run's folder, a weights file or a name", str)
    evaluate.writes("CSV", "default for a run: DIR/evaluation.csv")
    evaluate.takes(
        "--deformations NAME=DIR",
        "also score another program's DIR/SUBJECT.nii.gz; may be repeated",
        str,
        action="append",
        default=[],
    )
    evaluate.takes("--scans DIR", "write warped scans, and score TractSeg's masks")
    evaluate.switch("--no-mrregister", "leave MRtrix3's row out")
    evaluate.takes("--data DATA", "a table, or an HCP or BIDS folder")

    for each in (info, register, segment, predict, apply, template, train):
        each.takes(
            "--b0-threshold B",
            "b-values up to this count as zero (default: 50)",
            float,
            default=50.0,
            dest="reading.b0_threshold",
        )
        each.switch(
            "--trust-volumes",
            "leave out no volume, and even out no gain",
            dest="reading.trust_volumes",
        )
        each.switch(
            "--trust-gradients",
            "neither correct nor refuse a table",
            dest="reading.trust_gradients",
        )
    for each in (register, segment, predict, apply, template, evaluate):
        each.switch("--allow-doubtful", "write a result that looks wrong")
    for each in (info, register, segment, predict, apply, template, train, evaluate):
        each.switch("--strict", "fail on any warning")
    for each in (register, segment, predict, template, demo, evaluate):
        each.takes("--device DEVICE", "cpu, cuda or cuda:N (default: cuda if there is one)", str)
    for each in (register, template, demo, train, evaluate):
        each.add_argument(
            "-q", "--quiet", action="store_false", dest="progress", help="no progress bar"
        )
    return parser


def parse(arguments: Sequence[str] | None) -> dict[str, Any]:
    options: dict[str, Any] = defaultdict(dict)
    for key, value in vars(build_parser().parse_args(arguments)).items():
        group, _, name = key.rpartition(".")
        (options[group] if group else options)[name] = value
    return options
