"""How long a GPU would wait for its examples: the real loop, with a sleep in place of the network.

The sleep is as long as a step at the GPU's full peak, by `step_cost.py`. The inputs have the full
recipes' shapes and random values. Linux is told to forget them, so each is read from the disk.
"""

import json
import os
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from harness import RESULTS, RUNS, conclude, options, show
from step_cost import SHARE, examples_of
from torch import Tensor

from dwigeom import tasks
from dwigeom.datasets import Cohort
from dwigeom.tasks.training import accelerate
from dwigeom.training.checkpoints import State
from dwigeom.training.feeding import Make
from dwigeom.training.loop import Trainer, make_optimiser
from dwigeom.training.pairs import Pairs
from dwigeom.training.preparing import pairs_of

SUBJECTS = {"voxelmorph-full": 349, "mvc-full": 70, "steerable-full": 24}  # each is read once


class Sleeper(torch.nn.Module):
    def __init__(self, seconds: float) -> None:
        super().__init__()
        self.weight = torch.nn.Parameter(torch.zeros((), dtype=torch.half))  # a GPU widens inputs
        self.seconds = seconds

    def loss(self, *_: Tensor) -> Tensor:
        time.sleep(self.seconds)
        return self.weight.square()


class Clocked(Trainer):
    waited = 0.0

    def _fed(self, make: Make, indices: range) -> Iterator[list[Tensor]]:
        examples = super()._fed(make, indices)
        while True:
            start = time.perf_counter()
            example = next(examples)
            self.waited += time.perf_counter() - start
            yield example


def made_up(recipe: tasks.Recipe, count: int) -> Pairs:
    names = tuple(map(str, range(count)))
    cohort = Cohort("random numbers", "reference", names, (), (), None, str)
    pairs, shape = pairs_of(cohort, recipe.build(), recipe), examples_of(recipe).train(0)[0].shape
    values = np.random.default_rng(0).random(shape, np.float32).astype(np.float16)
    for name in (cohort.reference, *names):
        path = pairs.files(name)[1]
        path.parent.mkdir(exist_ok=True)
        with path.open("wb") as file:
            np.save(file, values)
            file.flush()
            os.fsync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    return pairs


def waiting(name: str, seconds: float, ahead: bool) -> float:
    """Return the share of an epoch that goes to waiting, the first example included."""
    recipe, model = tasks.load_recipe(name), Sleeper(seconds)
    training = replace(recipe.training, optimiser="nesterov")
    with tempfile.TemporaryDirectory(dir=RUNS) as folder:
        os.environ["DWIGEOM_CACHE"] = folder
        pairs = made_up(recipe, SUBJECTS[name])
        pairs.from_disk = ahead
        state = State(Path(folder), {}, model, make_optimiser(model, training))
        trainer, start = Clocked(state, pairs, training, accelerate()), time.perf_counter()
        list(trainer.steps(0, pairs.epoch))
        return trainer.waited / (time.perf_counter() - start)


def main() -> None:
    record, rows = options(__doc__).record, []
    RUNS.mkdir(exist_ok=True)
    for counted in json.loads((RESULTS / "step_cost.json").read_text())["rows"]:
        if (name := counted["recipe"]) in SUBJECTS:
            seconds = SHARE * counted["step_seconds"]
            shares = {
                "ahead": waiting(name, seconds, True),
                "in_turn": waiting(name, seconds, False),
            }
            rows.append({"recipe": name, "step_seconds": seconds, **shares})
            show(name, rows[-1])
    targets = {"under 5% of the time is waiting": all(row["ahead"] < 0.05 for row in rows)}
    conclude("feeding", {"rows": rows}, targets, record)


if __name__ == "__main__":
    main()
