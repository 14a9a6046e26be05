"""`train`: from a recipe to weights, and `prepare`, which is its first part."""

import time
import warnings
from contextlib import nullcontext
from dataclasses import asdict, dataclass, field, replace
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from dwigeom import models
from dwigeom.datasets import Cohort
from dwigeom.datasets.painted import painted_cohort
from dwigeom.io import InputError, Scan
from dwigeom.io.atomic import PathLike, check_outputs
from dwigeom.io.errors import warn
from dwigeom.io.ownership import own_folder
from dwigeom.models.local import LocalNetwork
from dwigeom.models.segmentation.unet import StructureNetwork
from dwigeom.models.storage import WEIGHTS_FILE
from dwigeom.training import preparing
from dwigeom.training.checkpoints import (
    CHECKPOINT_FILE,
    EVALUATION_FILE,
    LOG_FILE,
    State,
    identity_in,
)
from dwigeom.training.examples import open_cohort
from dwigeom.training.fresh import Fresh
from dwigeom.training.loop import Examples, Judge, Trainer, make_optimiser
from dwigeom.training.orientations import Misalignment
from dwigeom.training.pairs import Pairs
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


def opened(
    recipe: Recipe,
    data: Scan | PathLike | None,
    labels: np.ndarray | PathLike | None,
    begun: Path | None,
) -> tuple[Recipe, Cohort]:
    recipe, cohort = _open(recipe, data, labels)
    if not cohort._repeats and (recipe.model.get("labels") or recipe.data.repeats):
        warn('model.labels and data.repeats do nothing unless data.source is "visits"')
    return _with_its_choice(recipe, cohort, begun), cohort


def accelerate() -> "Accelerator":
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")  # about a bar that is not used
        from accelerate import Accelerator, InitProcessGroupKwargs  # takes seconds to import

    # Processes wait for each other while a cohort is prepared, which can take hours.
    patience = InitProcessGroupKwargs(timeout=timedelta(days=1))
    return Accelerator(
        cpu=not torch.cuda.is_available(), mixed_precision="no", kwargs_handlers=[patience]
    )


def examples_of(cohort: Cohort, model: Any, recipe: Recipe, progress: bool) -> Examples:
    if isinstance(model, StructureNetwork):
        examples = Fresh(cohort, model, recipe)
        model.template.copy_(examples.average())
        return examples
    if isinstance(model, LocalNetwork):
        return Windows(cohort, model, recipe, progress)
    return preparing.pairs_of(cohort, model, recipe)


def judge_of(examples: Examples, recipe: Recipe) -> Judge | None:
    if isinstance(examples, Pairs) and recipe.training.choose_by != "loss":
        return Misalignment(examples)
    return None


def _share_preparation(
    pairs: Pairs, data: Any, jobs: int, accelerator: "Accelerator", progress: bool
) -> None:
    """Align and cache the subjects, each process its share."""
    rank, cohort = accelerator.process_index, pairs.cohort
    with accelerator.main_process_first():
        pairs.arrays(cohort.reference)
        if (names := preparing.missing(pairs)) and rank == 0:
            preparing.announce(pairs, names, progress)
    own = pairs.needed()[rank :: accelerator.num_processes]
    preparing.fill(pairs, [name for name in own if name in names], data, jobs, progress)


def _check_jobs(jobs: int) -> None:
    if jobs < 1:
        raise InputError(f"jobs must be at least 1, not {jobs}")


def prepare(
    recipe: Recipe | PathLike,
    *,
    data: PathLike | None = None,
    jobs: int = 1,
    progress: bool = False,
) -> int:
    """Fill the cache for a registration recipe, on the CPU, and return the bytes that it uses.

    `train` does this itself, and takes the same arguments. Done first, it keeps no GPU waiting.
    """
    _check_jobs(jobs)
    recipe, cohort = _open(load_recipe(recipe), data, None)
    with torch.random.fork_rng(devices=[]):
        model = recipe.build()
    if not isinstance(model, models.RegistrationNetwork):
        raise InputError(f"{model.name} {model.job}, and only registration has a cache to prepare")
    pairs = preparing.pairs_of(cohort, model, recipe)
    pairs.arrays(cohort.reference)
    if names := preparing.missing(pairs):
        preparing.announce(pairs, names, progress)
        preparing.fill(pairs, names, data, jobs, progress)
    everyone = (cohort.reference, *pairs.needed())
    return sum(path.stat().st_size for name in everyone for path in pairs.files(name))


def train(
    recipe: Recipe | PathLike,
    output: PathLike,
    *,
    data: Scan | PathLike | None = None,
    labels: np.ndarray | PathLike | None = None,
    force: bool = False,
    jobs: int = 1,
    progress: bool = False,
) -> Run:
    """Train a network, or carry on where a run with this recipe stopped in `output`.

    It uses a GPU if there is one, and under `torchrun` or `accelerate launch` all the processes.
    On SIGTERM or SIGUSR1 it saves a checkpoint, and then the signal has its usual effect.

    Args:
        recipe: what `tasks.load_recipe` takes.
        output: the run's folder.
        data: an HCP or BIDS folder to use in place of the recipe's source; with `labels`, one scan.
        labels: for a segmentation network, the classes 1, 2, … of some of that scan's voxels, and
            0 elsewhere. A sixth of them are held out for validation.
        force: start again, whatever the folder holds.
        jobs: processes that prepare the subjects for registration. With more than one, a script
            needs the guard `if __name__ == "__main__"`.
        progress: show progress bars.

    Raises:
        FloatingPointError: if the loss stops being finite. The last good checkpoint is kept.
    """
    _check_jobs(jobs)
    folder = Path(output)
    begun = None if force or not (folder / CHECKPOINT_FILE).exists() else folder / CHECKPOINT_FILE
    recipe, cohort = opened(load_recipe(recipe), data, labels, begun)
    subjects = {key: getattr(cohort, key) for key in ("reference", "train", "validation", "test")}
    identity = {"recipe": asdict(recipe), "data": cohort.source, "subjects": subjects}
    identity |= {"files": cohort._digest, "contents": cohort._contents} if cohort._digest else {}

    accelerator = accelerate()
    rank, processes = accelerator.process_index, accelerator.num_processes
    if recipe.training.batch % processes:
        raise InputError(
            f"training.batch is {recipe.training.batch}, which {processes} processes cannot share "
            "equally; set it to a multiple of their number"
        )
    progress = progress and rank == 0
    begun_as = partial(identity_in, folder, identity) if not force else lambda: None
    names, scores = (CHECKPOINT_FILE, WEIGHTS_FILE, LOG_FILE), folder / EVALUATION_FILE
    owner = own_folder(folder, "train", names, force=force, origin=identity, begun=begun_as)
    with owner if rank == 0 else nullcontext(bool(begun)) as resume, torch.random.fork_rng([]):
        torch.manual_seed(recipe.training.seed)
        model = recipe.build().to(accelerator.device)
        state = State(folder, identity, model, make_optimiser(model, recipe.training))
        if resume:
            state.restore()
        else:
            check_outputs([scores], force=force)
        examples = examples_of(cohort, model, recipe, progress)
        if isinstance(examples, Pairs):
            _share_preparation(examples, data, jobs, accelerator, progress)
        elif isinstance(examples, Fresh | Windows):
            state.facts = {"ranges": examples.ranges}
        accelerator.wait_for_everyone()
        if resume and rank == 0:
            state.export()  # a kill may have come between the checkpoint and these files
        if rank == 0 and scores.exists() and state.step < recipe.training.steps(examples.epoch)[1]:
            scores.replace(scores.with_stem(f"evaluation-before-{time.strftime('%Y%m%d-%H%M%S')}"))
        judge = judge_of(examples, recipe)
        Trainer(state, examples, recipe.training, accelerator, judge).fit(progress)
        accelerator.wait_for_everyone()
    return Run(folder, state.best_model(), state.log)
