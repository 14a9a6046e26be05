"""`train`: from a recipe to weights."""

import warnings
from contextlib import nullcontext
from dataclasses import asdict, dataclass, field, replace
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from tqdm import tqdm

from dwigeom import models
from dwigeom.datasets import Cohort
from dwigeom.datasets.painted import painted_cohort
from dwigeom.io import InputError, Scan
from dwigeom.io.atomic import PathLike, check_outputs
from dwigeom.io.errors import warn
from dwigeom.models.local import LocalNetwork
from dwigeom.models.segmentation.unet import StructureNetwork
from dwigeom.models.storage import WEIGHTS_FILE
from dwigeom.training.checkpoints import (
    CHECKPOINT_FILE,
    EVALUATION_FILE,
    LOG_FILE,
    State,
    can_resume,
    claim,
)
from dwigeom.training.examples import open_cohort
from dwigeom.training.fresh import Fresh
from dwigeom.training.loop import Examples, fit, make_optimiser
from dwigeom.training.orientations import Misalignment
from dwigeom.training.pairs import Pairs
from dwigeom.training.prepared import Prepared
from dwigeom.training.recipe import Recipe, load_recipe
from dwigeom.training.windows import Windows

if TYPE_CHECKING:
    from accelerate import Accelerator


@dataclass(frozen=True, eq=False)
class Run:
    """A finished training run.

    Attributes:
        folder: where its files are.
        model: the network as it was at its best validation, on the CPU.
        log: the rows of `log.csv`, one for each validation.
    """

    folder: Path
    model: models.Network = field(repr=False)
    log: list[dict[str, Any]] = field(repr=False)


def _open(
    recipe: Recipe, data: Scan | PathLike | None, labels: np.ndarray | PathLike | None
) -> tuple[Recipe, Cohort]:
    """Return the cohort, and the recipe as it stands once `data` has overridden its source."""
    with torch.device("meta"):
        network = recipe.build()
    simulates = isinstance(network, StructureNetwork)
    if simulates and (data is not None or labels is not None or recipe.data.source != "people"):
        raise InputError(
            f'{recipe.model["name"]} learns from label maps, so data.source must be "people"; '
            "to learn from scans of your own, use my-scan or se3-small"
        )
    if labels is None and not isinstance(data, Scan):
        source = recipe.data.source if data is None else "folder"
        return replace(recipe, data=replace(recipe.data, source=source)), open_cohort(recipe, data)
    if data is None or labels is None:
        raise InputError("to learn from one scan, give both the scan (--data) and its --labels")
    if "classes" not in recipe.model:
        raise InputError(f"{network.name} {network.job}, and learns nothing from labels")
    cohort, model = painted_cohort(data, labels), recipe.model
    if (highest := int(np.array(cohort["all"].tissue).max())) > len(model["classes"]):
        names = tuple(f"class {label}" for label in range(1, highest + 1))
        model = {**model, "classes": names, "alpha": None}
    return replace(recipe, model=model, data=replace(recipe.data, source="scan")), cohort


def _with_its_choice(recipe: Recipe, cohort: Cohort, begun: Path | None) -> Recipe:
    """Settle what chooses the weights. A run that has `begun` keeps the score in its log."""
    choose_by, judged = recipe.training.choose_by, (cohort.reference, *cohort.validation)
    if choose_by == "loss":
        return recipe
    if begun:
        choose_by = load_recipe(begun).training.choose_by
    elif bare := next((name for name in judged if not cohort[name].orientations), None):
        warn(f"{bare}: has no orientation maps, so the loss will choose the weights")
        choose_by = "loss"
    return replace(recipe, training=replace(recipe.training, choose_by=choose_by))


def _pairs(
    cohort: Cohort, model: Any, recipe: Recipe, accelerator: "Accelerator", progress: bool
) -> Pairs:
    """Align and cache the subjects, each process its share."""
    if not cohort._repeats and (recipe.model.get("labels") or recipe.data.repeats):
        warn('model.labels and data.repeats do nothing unless data.source is "visits"')
    prepared = Prepared(cohort, model.voxel_size, recipe.data.shape, accelerator.device)
    with accelerator.main_process_first():
        prepared.ensure(cohort.reference)
    own = (*cohort.validation, *cohort.train)[
        accelerator.process_index :: accelerator.num_processes
    ]
    pairs = Pairs(prepared, model, recipe)
    for name in tqdm(own, "preparing", disable=not progress, unit="subject"):
        pairs.arrays(name)
    return pairs


def train(
    recipe: Recipe | PathLike,
    output: PathLike,
    *,
    data: Scan | PathLike | None = None,
    labels: np.ndarray | PathLike | None = None,
    force: bool = False,
    progress: bool = False,
) -> Run:
    """Train a network, or carry on where a run with this recipe stopped in `output`.

    It uses a GPU if there is one, and under `torchrun` or `accelerate launch` all the processes.

    Args:
        recipe: what `tasks.load_recipe` takes.
        output: the run's folder.
        data: an HCP or BIDS folder to use in place of the recipe's source; with `labels`, one scan.
        labels: for a segmentation network, the classes 1, 2, … of some of that scan's voxels, and
            0 elsewhere. A sixth of them are held out for validation.
        force: start again, whatever the folder holds.
        progress: show progress bars.

    Raises:
        FloatingPointError: if the loss stops being finite. The last good checkpoint is kept.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")  # about a bar that is not used
        from accelerate import Accelerator, InitProcessGroupKwargs  # takes seconds to import

    (recipe, cohort), folder = _open(load_recipe(recipe), data, labels), Path(output)
    checkpoint = folder / CHECKPOINT_FILE
    recipe = _with_its_choice(
        recipe, cohort, None if force or not checkpoint.exists() else checkpoint
    )
    subjects = {key: getattr(cohort, key) for key in ("reference", "train", "validation", "test")}
    identity = {"recipe": asdict(recipe), "data": cohort.source, "subjects": subjects}
    identity |= {"files": cohort._digest} if cohort._digest else {}
    resume = not force and can_resume(folder, identity)
    files = [folder / name for name in (CHECKPOINT_FILE, WEIGHTS_FILE, LOG_FILE)]
    check_outputs(files, force=force or resume)

    # Processes wait for each other while a cohort is prepared, which can take hours.
    patience = InitProcessGroupKwargs(timeout=timedelta(days=1))
    accelerator = Accelerator(
        cpu=not torch.cuda.is_available(), mixed_precision="no", kwargs_handlers=[patience]
    )
    rank, processes = accelerator.process_index, accelerator.num_processes
    if recipe.training.batch % processes:
        raise InputError(
            f"training.batch is {recipe.training.batch}, which {processes} processes cannot share "
            "equally; set it to a multiple of their number"
        )
    progress = progress and rank == 0
    with claim(folder) if rank == 0 else nullcontext(), torch.random.fork_rng(devices=[]):
        torch.manual_seed(recipe.training.seed)
        model = recipe.build().to(accelerator.device)
        state = State(folder, identity, model, make_optimiser(model, recipe.training))
        if resume:
            state.restore()
        elif rank == 0:
            (folder / EVALUATION_FILE).unlink(missing_ok=True)  # it scored the weights of before
        examples: Examples
        judge = None
        if isinstance(model, StructureNetwork):
            examples = Fresh(cohort, model, recipe)
            state.facts = {"ranges": examples.ranges}
            model.template.copy_(examples.average())
        elif isinstance(model, LocalNetwork):
            examples = Windows(cohort, model, recipe, progress)
            state.facts = {"ranges": examples.ranges}
        else:
            examples = _pairs(cohort, model, recipe, accelerator, progress)
            judge = Misalignment(examples) if recipe.training.choose_by != "loss" else None
        accelerator.wait_for_everyone()
        if resume and rank == 0:
            state.export()  # a kill may have come between the checkpoint and these files
        fit(state, examples, recipe.training, accelerator, progress, judge)
        accelerator.wait_for_everyone()
    return Run(folder, state.best_model(), state.log)
