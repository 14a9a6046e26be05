"""`train`: from a recipe to weights, and `prepare`, which is its first part."""

import math
import re
import time
import warnings
from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

import torch
from torch import nn

from dwigeom.datasets.cohort import Cohort, digest
from dwigeom.datasets.studies import SPLITS, TABLE, split_rows
from dwigeom.io import InputError, InputWarning, Scan
from dwigeom.io.atomic import PathLike, check_outputs, write_table
from dwigeom.io.ownership import own_folder
from dwigeom.models.base import Network, is_ours, settings
from dwigeom.models.migration import Tables
from dwigeom.models.storage import WEIGHTS_FILE, read_header
from dwigeom.tasks.learning import Labels, open_task
from dwigeom.training import caching
from dwigeom.training.checkpoints import (
    CHECKPOINT_FILE,
    EVALUATION_FILE,
    LOG_FILE,
    PAGE_FILE,
    SPLITS_FILE,
    VALIDATION_FILE,
)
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
    start: Network | PathLike | None = None,
    jobs: int = 1,
    progress: bool = False,
) -> int:
    """Fill the cache of a recipe, on the CPU. `train` does so too, but keeps a GPU waiting.

    Args:
        recipe: what `load_recipe` takes. Of our tasks, only registration has a cache.
        model: as for `train`.
        data: likewise.
        start: likewise.
        jobs: likewise.
        progress: likewise.

    Returns:
        The bytes that the recipe uses of the cache.
    """
    task = open_task(recipe, data=data, model=model, start=start, progress=progress)
    if not (files := set().union(*task.cache_files().values())):
        raise InputError(f"{task.model.name} has no cache to prepare; only registration has one")
    caching.check_room(task)
    caching.fill(task, jobs)
    return sum(path.stat().st_size for path in files)


def _identity(task: Task) -> Tables:
    """Return all that must be the same for a run to go on."""
    cohort, model, data = task.cohort, task.model, task.recipe.data
    splits = "reference", *SPLITS
    identity: Tables = {
        "recipe": asdict(task.recipe),
        "data": cohort.source,
        "subjects": {key: getattr(cohort, key) for key in splits},
        "module": None if is_ours(model) else digest(settings(model)),
        "start": task.start,
    }
    if data.source == "folder" and not data.deformed:
        identity["files"] = cohort.files
        identity["contents"] = digest(*(record.fingerprint() for record in cohort.records.values()))
        used = filter(None, (cohort.reference, *cohort.train, *cohort.validation))
        identity["ties"] = sorted({tie for name in used for tie in cohort.records[name].ties})
    return identity


def as_dealt(cohort: Cohort, origin: Tables) -> Cohort:
    """Give a folder the splits that a run on its files began with, whichever release dealt them."""
    if cohort.source == TABLE or not cohort.files or cohort.files != origin.get("files"):
        return cohort
    splits: Tables = {key: tuple(origin["subjects"][key]) for key in SPLITS}
    return replace(cohort, reference=origin["subjects"]["reference"], **splits)


def _conclude(trainer: Trainer) -> None:
    """Score the validation subjects with the best weights, for the run's page."""
    task = replace(trainer.task, model=trainer.best_model().to(trainer.like.device))
    try:
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            rows = tabulated(task.table(task.cohort.validation, False, False))
            figure = next(key for key in rows[0] if any(isinstance(x[key], float) for x in rows))
            sign = 1 if re.search("angle|error|loss", figure) else -1
            rows.sort(key=lambda row: math.inf if row[figure] is None else sign * row[figure])
            ends = {rows[-1]["subject"]: "Worst", rows[0]["subject"]: "Best"}
            pictures = {(end, x): task.pictures(task.cohort[x]) for x, end in [*ends.items()][::-1]}
    except (InputError, NotImplementedError) as error:  # the weights are sound, and are saved
        trainer.write_page(note=f"They could not be scored: {error}")
    else:
        trainer.write_page(rows, figure=figure, pictures=pictures)
        write_table(trainer.folder / VALIDATION_FILE, rows)


def tabulated(rows: Iterable[Row]) -> list[Row]:
    """Give all the rows the same columns: a subject may lack an annotation."""
    rows = list(rows)
    empty = dict.fromkeys(key for row in rows for key in row)
    return [empty | row for row in rows]


def train(
    recipe: Recipe | PathLike,
    output: PathLike,
    *,
    model: nn.Module | None = None,
    data: Scan | Source = None,
    labels: Labels = None,
    start: Network | PathLike | None = None,
    force: bool = False,
    jobs: int = 1,
    progress: bool = False,
) -> Run:
    """Train a network, or carry on where a run with this recipe stopped in `output`.

    A run that has ended goes on too, if the recipe's `epochs` or `max_steps` now allow more.
    It uses a GPU if there is one, and under `torchrun` or `accelerate launch` all the processes.
    On SIGTERM or SIGUSR1 it saves a checkpoint, and then the signal has its usual effect.

    Args:
        recipe: what `tasks.load_recipe` takes.
        output: the run's folder.
        model: a module of your own, of which a copy is trained. `models.with_module` says what it
            is given. It keeps the first weights that you gave it.
        data: a study's table, an HCP or BIDS folder, or a `Cohort`, to use in place of the
            recipe's source; with `labels`, one scan.
        labels: for a segmentation network, the classes 1, 2, … of some of that scan's voxels, and
            0 elsewhere. A sixth of them are held out for validation.
        start: trained weights to fine-tune: a network, or what `models.load` takes. Its layers take
            the place of the recipe's. The classes, or a study's kind of target, may be other ones.
        force: start again from step 0, and replace the checkpoint and the weights in the folder.
        jobs: processes that prepare the subjects for registration. With more than one, a script
            needs the guard `if __name__ == "__main__"`.
        progress: show progress bars.

    Returns:
        The run, with the network at its best validation.

    Raises:
        FloatingPointError: if the loss stops being finite. The last good checkpoint is kept.
    """
    folder, accelerator = Path(output), accelerate()
    first, processes = accelerator.is_main_process, accelerator.num_processes
    if (batch := (recipe := load_recipe(recipe)).training.batch) % processes:
        raise InputError(
            f"training.batch is {batch}, which {processes} processes cannot share "
            "equally; set it to a multiple of their number"
        )
    task = open_task(
        recipe, data=data, labels=labels, model=model, start=start, progress=progress and first
    )
    checkpoint, scores = folder / CHECKPOINT_FILE, folder / EVALUATION_FILE
    begun = not force and checkpoint.exists()
    task.recipe = task.resolve_recipe(load_recipe(checkpoint) if begun else None)
    saved = read_header(checkpoint, "checkpoint")["identity"] if begun else {}
    task.cohort, task.start = as_dealt(task.cohort, saved), task.start or saved.get("start")
    identity = _identity(task)

    def earlier() -> Tables | None:
        if not begun:
            return None
        # Reading the saved recipe again gives it any setting that a later release has added.
        length = {key: getattr(task.recipe.training, key) for key in ("epochs", "max_steps")}
        then = parse_recipe(saved["recipe"], checkpoint).changed(training=length)
        newer = {key: identity.get(key) for key in ("contents", "ties")}  # than some checkpoints
        return newer | saved | {"recipe": asdict(then)}

    names = CHECKPOINT_FILE, WEIGHTS_FILE, LOG_FILE, PAGE_FILE
    splits, validated = folder / SPLITS_FILE, folder / VALIDATION_FILE
    owner = own_folder(folder, "train", names, force=force, origin=identity, begun=earlier)
    with owner if first else nullcontext(), torch.random.fork_rng([]):
        task.model.to(accelerator.device)
        if first:
            check_outputs([scores, splits, validated], force=force or begun)
            caching.check_room(task)
        accelerator.wait_for_everyone()
        caching.fill(task, jobs, slice(accelerator.process_index, None, processes))
        trainer = Trainer(task, accelerator, folder, identity)
        if begun:
            trainer.resume()
        if trainer.step > trainer.last:
            raise InputError(
                f"{folder}: has taken {trainer.step} steps, and this asks for {trainer.last}; "
                "ask for more, or pass --force to start again"
            )
        accelerator.wait_for_everyone()
        if begun and first:
            trainer.export()  # a kill may have come between the checkpoint and these files
        if first and trainer.step < trainer.last:
            validated.unlink(missing_ok=True)
            if scores.exists():
                scores.replace(scores.with_stem(time.strftime("evaluation-before-%Y%m%d-%H%M%S")))
        if first and task.cohort.source == TABLE and splits.resolve() != Path(str(data)).resolve():
            write_table(splits, split_rows(task.cohort))
        trainer.fit()
        if first and not validated.exists():
            _conclude(trainer)
        accelerator.wait_for_everyone()
    return Run(folder, trainer.best_model(), trainer.log)
