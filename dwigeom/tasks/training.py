"""`train`: from a recipe to weights, and `prepare`, which is its first part."""

import time
from contextlib import nullcontext
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import torch

from dwigeom import models
from dwigeom.datasets.cohort import digest
from dwigeom.io import InputError, Scan
from dwigeom.io.atomic import PathLike, check_outputs
from dwigeom.io.ownership import own_folder
from dwigeom.models.base import is_ours, settings
from dwigeom.models.storage import WEIGHTS_FILE
from dwigeom.tasks.learning import Labels, open_task
from dwigeom.training import caching
from dwigeom.training.checkpoints import (
    CHECKPOINT_FILE,
    EVALUATION_FILE,
    LOG_FILE,
    State,
    identity_in,
)
from dwigeom.training.loop import Trainer, accelerate, make_optimiser
from dwigeom.training.profiles import load_recipe
from dwigeom.training.recipe import Recipe
from dwigeom.training.sources import Source
from dwigeom.training.task import Task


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


def prepare(
    recipe: Recipe | PathLike,
    *,
    model: torch.nn.Module | None = None,
    data: Source = None,
    jobs: int = 1,
    progress: bool = False,
) -> int:
    """Fill the cache of a recipe, on the CPU. `train` does so too, but keeps a GPU waiting.

    Args:
        recipe: what `load_recipe` takes. Of our tasks, only registration has a cache.
        model: as for `train`.
        data: likewise.
        jobs: likewise.
        progress: likewise.

    Returns:
        The bytes that the recipe uses of the cache.
    """
    task = open_task(recipe, data=data, model=model)
    task.progress = progress
    if not (files := set[Path]().union(*task.cache_files().values())):
        raise InputError(f"{task.model.name} has no cache to prepare; only registration has one")
    caching.check_room(task)
    caching.fill(task, jobs)
    return sum(path.stat().st_size for path in files)


def _identity(task: Task) -> dict[str, Any]:
    """Return all that must be the same for a run to go on."""
    cohort, model = task.cohort, task.model
    subjects = {key: getattr(cohort, key) for key in ("reference", "train", "validation", "test")}
    identity: dict[str, Any] = {
        "recipe": asdict(task.recipe),
        "data": cohort.source,
        "subjects": subjects,
    }
    if task.recipe.data.source == "folder" and not task.recipe.data.deformed:
        contents = digest(*(record.fingerprint() for record in cohort.records.values()))
        identity |= {"files": cohort.files, "contents": contents}
    return identity | {"module": None if is_ours(model) else digest(settings(model))}


def train(
    recipe: Recipe | PathLike,
    output: PathLike,
    *,
    model: torch.nn.Module | None = None,
    data: Scan | Source = None,
    labels: Labels = None,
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
        model: a module of your own, of which a copy is trained. `models.with_module` says what it
            is given. It keeps the first weights that you gave it.
        data: an HCP or BIDS folder, or a `Cohort`, to use in place of the recipe's source; with
            `labels`, one scan.
        labels: for a segmentation network, the classes 1, 2, … of some of that scan's voxels, and
            0 elsewhere. A sixth of them are held out for validation.
        force: start again from step 0, and replace the checkpoint and the weights in the folder.
        jobs: processes that prepare the subjects for registration. With more than one, a script
            needs the guard `if __name__ == "__main__"`.
        progress: show progress bars.

    Returns:
        The run, with the network at its best validation.

    Raises:
        FloatingPointError: if the loss stops being finite. The last good checkpoint is kept.
    """
    folder, task = Path(output), open_task(recipe, data=data, labels=labels, model=model)
    begun = not force and (folder / CHECKPOINT_FILE).exists()
    task.recipe = task.resolve_recipe(load_recipe(folder / CHECKPOINT_FILE) if begun else None)
    accelerator = accelerate()
    training, identity = task.recipe.training, _identity(task)
    first, processes = accelerator.is_main_process, accelerator.num_processes
    if training.batch % processes:
        raise InputError(
            f"training.batch is {training.batch}, which {processes} processes cannot share "
            "equally; set it to a multiple of their number"
        )
    task.progress = progress and first
    names, scores = (CHECKPOINT_FILE, WEIGHTS_FILE, LOG_FILE), folder / EVALUATION_FILE
    begun_as = partial(identity_in, folder, identity) if not force else lambda: None
    owner = own_folder(folder, "train", names, force=force, origin=identity, begun=begun_as)
    with owner if first else nullcontext(begun) as resume, torch.random.fork_rng([]):
        network = task.model.to(accelerator.device)
        state = State(folder, identity, network, make_optimiser(network, training))
        if resume:
            state.restore()
        else:
            check_outputs([scores], force=force)
        if first:
            caching.check_room(task)
        accelerator.wait_for_everyone()
        caching.fill(task, jobs, slice(accelerator.process_index, None, processes))
        trainer = Trainer(state, task, accelerator)
        trainer.check_unchanged()
        accelerator.wait_for_everyone()
        if resume and first:
            state.export()  # a kill may have come between the checkpoint and these files
        if first and scores.exists() and state.step < training.steps(len(trainer.examples))[1]:
            scores.replace(scores.with_stem(f"evaluation-before-{time.strftime('%Y%m%d-%H%M%S')}"))
        trainer.fit()
        accelerator.wait_for_everyone()
    return Run(folder, state.best_model(), state.log)
