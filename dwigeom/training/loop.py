"""The training loop: the same on a CPU, one GPU or many, and for every task."""

import math
import signal
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from datetime import timedelta
from itertools import groupby
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from tqdm import tqdm

from dwigeom.io import InputError
from dwigeom.pages import save_page
from dwigeom.training.checkpoints import PAGE_FILE, State
from dwigeom.training.examples import Examples, Shuffled, Split
from dwigeom.training.muon import Muon
from dwigeom.training.prefetch import prefetched
from dwigeom.training.recipe import Training
from dwigeom.training.task import Task

_STOPS = [getattr(signal, name) for name in ("SIGTERM", "SIGUSR1") if hasattr(signal, name)]

_UNREAD = 20  # steps whose losses wait on a GPU, which must catch up whenever one is read


@contextmanager
def _deferred_signals() -> Iterator[list[int]]:
    """Put off a scheduler's request to stop, until a checkpoint has been saved.

    Yield the list of the signals that have come. On leaving, the first has its usual effect.
    """
    caught: list[int] = []
    is_main = threading.current_thread() is threading.main_thread()  # no other can take signals
    # None is a handler from outside Python, which could not be put back.
    usual = {
        number: handler
        for number in _STOPS
        if is_main and (handler := signal.getsignal(number)) not in (None, signal.SIG_IGN)
    }
    for number in usual:
        signal.signal(number, lambda which, _: caught.append(which))
    try:
        yield caught
    finally:
        for number, handler in usual.items():
            signal.signal(number, handler)
    if caught:
        signal.raise_signal(caught[0])


class _Objective(nn.Module):
    """Gradients are shared between processes only for what is computed in a `forward`."""

    def __init__(self, task: Task) -> None:
        super().__init__()
        self.model, self.task = task.model, task

    def forward(self, *example: Tensor) -> Tensor:
        return self.task.loss(*example)


def accelerate() -> Any:
    """Return the `Accelerator`, which knows the device and the other processes."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")  # about a bar that is not used
        from accelerate import Accelerator, InitProcessGroupKwargs  # takes seconds to import
    # Processes wait for each other while a cohort is prepared, which can take hours.
    patience = InitProcessGroupKwargs(timeout=timedelta(days=1))
    return Accelerator(
        cpu=not torch.cuda.is_available(), mixed_precision="no", kwargs_handlers=[patience]
    )


def make_optimiser(
    model: nn.Module, training: Training, tuned: bool = False
) -> torch.optim.Optimizer:
    """Give each parameter its `share` of the learning rate, which is less in a `tuned` U-Net."""

    def share(named: tuple[str, Tensor]) -> float:
        name, parameter = named
        # A wide layer's inputs are alike, so the steps of its weights add up and can kill its ReLU.
        by_width = (10 / max(10, math.prod(parameter.shape[1:]))) ** training.fan_in_power
        return by_width * (training.tuned_share if tuned and "unet." in name else 1)

    # A GPU updates a whole group at once. A checkpoint knows the parameters by their order.
    alike = groupby(model.named_parameters(), share)
    groups = [{"params": [x for _, x in named], "share": value} for value, named in alike]
    if training.optimiser == "nesterov":
        return torch.optim.SGD(groups, training.learning_rate, momentum=0.9, nesterov=True)
    if training.optimiser == "muon":
        return Muon(groups, training.learning_rate)
    return torch.optim.Adam(groups, training.learning_rate)


class Trainer(State):
    """The steps and the validations of one run, on the device where the task's model is."""

    def __init__(
        self, task: Task, accelerator: Any, folder: Path, identity: dict[str, Any]
    ) -> None:
        self.task, self.accelerator = task, accelerator
        self.training, self.like = task.recipe.training, task.model.like
        optimiser = make_optimiser(task.model, self.training, tuned=bool(identity.get("start")))
        super().__init__(folder, identity, task.model, optimiser)
        self.examples, self.held_out = self._examples("train"), self._examples("validation")
        self.every, self.last = self.training.steps(len(self.examples))
        self.ranges = self.examples.ranges
        self.objective = accelerator.prepare(_Objective(task))

    def _examples(self, split: Split) -> Examples:
        dataset = self.task.examples(split)
        return dataset if isinstance(dataset, Examples) else Shuffled(dataset, self.training.seed)

    def _own(self, first: int, last: int) -> range:
        """Deal examples out to the processes."""
        return range(first + self.accelerator.process_index, last, self.accelerator.num_processes)

    def _rate(self, step: int) -> float:
        return self.training.rate(step / (len(self.examples) / self.training.batch))

    def steps(self, first: int, last: int) -> Iterator[Tensor]:
        """Take the steps after `first`, up to `last`. No value is read back from the device.

        Each yields this process's part of the batch's mean loss, and the length of the gradient.
        """
        training, batch = self.training, self.training.batch
        examples = prefetched(self.examples, self._own(first * batch, last * batch), self.like)
        for step in range(first, last):
            self.model.train()
            if (training.freeze_norms or math.inf) * len(self.examples) < (step + 1) * batch:
                for module in self.model.modules():
                    if hasattr(module, "momentum"):
                        module.training = False  # it will use its running statistics on a scan
            loss = self._accumulate(self._own(step * batch, (step + 1) * batch), examples)
            norm = nn.utils.clip_grad_norm_(self.model.parameters(), training.clip or math.inf)
            for group in self.optimiser.param_groups:
                group["lr"] = group["share"] * self._rate(step)
            self.optimiser.step()
            self.optimiser.zero_grad()
            yield torch.stack([loss, norm.to(loss)])

    def _accumulate(self, share: range, examples: Iterator[list[Tensor]]) -> Tensor:
        """Leave the gradient of a batch's mean loss in the parameters, one example at a time.

        Each example starts from the same running statistics, and the results are averaged. Like
        the gradient, they then do not depend on the number of processes.
        """
        accelerator, training, total = self.accelerator, self.training, self.like.new_zeros(())
        buffers = list(self.objective.buffers()) if training.batch > 1 else []
        statistics = [(buffer, buffer.clone(), torch.zeros_like(buffer)) for buffer in buffers]
        for number in share:
            torch.manual_seed(hash((training.seed, number)))
            # The processes need to average their gradients only once, after their last examples.
            with nullcontext() if number == share[-1] else accelerator.no_sync(self.objective):
                loss = self.objective(*next(examples))
                accelerator.backward(loss * training.gain / len(share))
            total += loss.detach()
            for buffer, start, summed in statistics:
                summed += buffer
                buffer.copy_(start)
        for buffer, _, summed in statistics:
            buffer.copy_(accelerator.reduce(summed, "sum") / training.batch)
        return total / training.batch

    @torch.no_grad()
    def validation_loss(self, count: int) -> float:
        """Return the mean over the first `count` validation examples."""
        self.model.eval()
        total, own = self.like.new_zeros(()), self._own(0, count)
        for number, example in zip(own, prefetched(self.held_out, own, self.like), strict=True):
            total += self.task.validation_loss(number, *example)
        return float(self.accelerator.reduce(total, "sum")) / count

    def _probe(self) -> list[Any] | None:
        """Return one validation loss, by which a change in the reader's own code would show."""
        return [self.like.device.type, self.validation_loss(1)] if self.identity["module"] else None

    def resume(self) -> None:
        """Restore the checkpoint, and refuse if its weights no longer give the loss they gave."""
        self.restore()
        if (then := self.probe) and (now := self._probe()):
            tolerance = 1e-4 if then[0] == now[0] == "cpu" else 1e-2
            if not math.isclose(then[1], now[1], rel_tol=tolerance):
                raise InputError(
                    f"{self.folder}: its weights now give another loss, so your code or "
                    "your data has changed; choose another folder"
                )

    def fit(self) -> None:
        """Train from wherever the state stands to the end, saving it at each validation.

        SIGTERM and SIGUSR1 take effect once the step in hand is done and saved. Several GPUs must
        agree to stop, which they do when they next read their losses.
        """
        self.start = time.perf_counter() - self.seconds
        if not self.log:
            self._validate()
        with tqdm(
            desc="training", total=self.last, initial=self.step, disable=not self.task.progress
        ) as bar:
            while self.step < self.last:  # again only if the program's own handler lets it go on
                with _deferred_signals() as signals:
                    self._fit_until_asked(signals, bar)

    def _fit_until_asked(self, signals: list[int], bar: tqdm) -> None:
        unread = []
        alone, most = self.accelerator.num_processes == 1, 1 if self.like.is_cpu else _UNREAD
        for step, values in enumerate(self.steps(self.step, self.last), self.step + 1):
            unread.append(values)
            bar.update()
            is_due = step % self.every == 0 or step == self.last
            if not (is_due or len(unread) == most or (signals and alone)):
                continue
            asked = self._read_back(unread, signals)
            unread.clear()
            if is_due:
                self._validate()
                bar.set_postfix(validation=self.log[-1]["validation_loss"], refresh=False)
            elif asked:
                self._save()
            if asked:
                signals.append(asked)  # a process that had none of its own stops too
                self.accelerator.wait_for_everyone()
                bar.set_postfix_str("stopped and saved; run it again to go on")
                return

    def _read_back(self, unread: list[Tensor], signals: list[int]) -> int:
        """Check and keep the steps' losses. Return a signal that any process has had, or 0."""
        asked = self.like.new_tensor([signals[0] if signals else 0, 0])
        gathered = self.accelerator.gather(torch.stack([*unread, asked])[None])
        for loss, norm in gathered.sum(0).tolist()[:-1]:
            self.step += 1
            self._require_finite(loss, "loss")
            self._require_finite(norm, "gradient")
            self.losses.append(loss)
        return int(gathered[:, -1, 0].max())

    def _validate(self) -> None:
        loss = self.validation_loss(len(self.held_out))
        self._require_finite(loss, "validation loss")
        self.record(
            {
                "step": self.step,
                "train_loss": sum(self.losses) / len(self.losses) if self.losses else None,
                "validation_loss": loss,
                "learning_rate": self._rate(self.step),
                "seconds": round(time.perf_counter() - self.start, 1),
            }
        )
        self._save()

    def _save(self) -> None:
        self.probe = self._probe()
        self.seconds = time.perf_counter() - self.start
        if self.accelerator.is_main_process:
            self.save()
            self.write_page()

    def write_page(self, rows: Any = (), note: str = "", **more: Any) -> None:
        """Write the learning curves, and once the run is over its validation subjects' `rows`."""
        facts = {"identity": self.identity, "log": self.log, "steps": self.last, "note": note}
        save_page(self.folder / PAGE_FILE, "run", name=self.model.name, rows=rows, **facts, **more)

    def _require_finite(self, value: float, what: str) -> None:
        if not math.isfinite(value):
            kept = f"; {self.folder} keeps step {self.log[-1]['step']}" if self.log else ""
            raise FloatingPointError(
                f"the {what} is not finite at step {self.step}{kept}. "
                "Try a lower learning_rate, in another folder"
            )
