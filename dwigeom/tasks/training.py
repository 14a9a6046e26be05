"""`train`: from a recipe to weights, and `prepare`, which is its first part."""

import time
from contextlib import nullcontext
from dataclasses import asdict, dataclass, field
from pathlib import Path

import torch
from torch import nn

from dwigeom.datasets.cohort import digest
from dwigeom.io import InputError, Scan
from dwigeom.io.atomic import PathLike, check_outputs
from dwigeom.io.ownership import own_folder
from dwigeom.models.base import Network, is_ours, settings
from dwigeom.models.migration import Tables
from dwigeom.models.storage import WEIGHTS_FILE, read_header
from dwigeom.tasks.learning import Labels, open_task
from dwigeom.training import caching
from dwigeom.training.checkpoints import CHECKPOINT_FILE, EVALUATION_FILE, LOG_FILE
from dwigeom.training.loop import Trainer, accelerate
from dwigeom.training.profiles import load_recipe
from dwigeom.training.recipe import Recipe, parse_recipe
from dwigeom.training.sources import Source
from dwigeom.training.task import Row, Task


@dataclass(frozen=True, eq=False)
class Run:
    """A finished training run.

    Attributes:
        folder: where its files are.
        model: the network as it was at its best validation, on the CPU.
        log: the rows of `log.csv`, one for each validation.
    """

    folder: Path
    model: Network = field(repr=False)
    log: list[Row] = field(repr=False)


def prepare(
    recipe: Recipe | PathLike,
    *,
    model: nn.Module | None = None,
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
    if not (files := set().union(*task.cache_files().values())):
        raise InputError(f"{task.model.name} has no cache to prepare; only registration has one")
    caching.check_room(task)
    caching.fill(task, jobs)
    return sum(path.stat().st_size for path in files)


def _identity(task: Task) -> Tables:
    """Return all that must be the same for a run to go on."""
    cohort, model, data = task.cohort, task.model, task.recipe.data
    splits = "reference", "train", "validation", "test"
    identity: Tables = {
        "recipe": asdict(task.recipe),
        "data": cohort.source,
        "subjects": {key: getattr(cohort, key) for key in splits},
        "module": None if is_ours(model) else digest(settings(model)),
    }
    if data.source == "folder" and not data.deformed:
        identity["files"] = cohort.files
        identity["contents"] = digest(*(record.fingerprint() for record in cohort.records.values()))
    return identity


def train(
    recipe: Recipe | PathLike,
    output: PathLike,
    *,
    model: nn.Module | None = None,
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
    checkpoint, scores = folder / CHECKPOINT_FILE, folder / EVALUATION_FILE
    begun = not force and checkpoint.exists()
    task.recipe = task.resolve_recipe(load_recipe(checkpoint) if begun else None)
    accelerator = accelerate()
    batch, identity = task.recipe.training.batch, _identity(task)
    first, processes = accelerator.is_main_process, accelerator.num_processes
    if batch % processes:
        raise InputError(
            f"training.batch is {batch}, which {processes} processes cannot share "
            "equally; set it to a multiple of their number"
        )
    task.progress = progress and first

    def earlier() -> Tables | None:
        if not begun:
            return None
        saved = read_header(checkpoint, "checkpoint")["identity"]
        # Reading the saved recipe again gives it any setting that a later release has added.
        saved["recipe"] = asdict(parse_recipe(saved["recipe"], checkpoint))
        return {"contents": identity.get("contents")} | saved  # an older one knows only the sizes

    names = CHECKPOINT_FILE, WEIGHTS_FILE, LOG_FILE
    owner = own_folder(folder, "train", names, force=force, origin=identity, begun=earlier)
    with owner if first else nullcontext(), torch.random.fork_rng([]):
        task.model.to(accelerator.device)
        if first:
            check_outputs([scores], force=force or begun)
            caching.check_room(task)
        accelerator.wait_for_everyone()
        caching.fill(task, jobs, slice(accelerator.process_index, None, processes))
        trainer = Trainer(task, accelerator, folder, identity)
        if begun:
            trainer.resume()
        accelerator.wait_for_everyone()
        if begun and first:
            trainer.export()  # a kill may have come between the checkpoint and these files
        if first and scores.exists() and trainer.step < trainer.last:
            scores.replace(scores.with_stem(time.strftime("evaluation-before-%Y%m%d-%H%M%S")))
        trainer.fit()
        accelerator.wait_for_everyone()
    return Run(folder, trainer.best_model(), trainer.log)
