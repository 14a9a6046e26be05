"""The training loop: the same on a CPU, one GPU or many, and for every model."""

import math
import time
from collections.abc import Callable
from contextlib import nullcontext
from typing import TYPE_CHECKING, Protocol

import torch
from torch import Tensor, nn
from tqdm import tqdm

from dwigeom.models import Network
from dwigeom.nn import FieldNorm
from dwigeom.training.checkpoints import State
from dwigeom.training.muon import Muon
from dwigeom.training.recipe import Training

if TYPE_CHECKING:
    from accelerate import Accelerator

Judge = Callable[[int, list[Tensor]], Tensor]  # from an example and its number; lower is better


class Examples(Protocol):
    """The arguments of `model.loss`, by number: `epoch` to train on, `held_out` to validate."""

    epoch: int
    held_out: int

    def train(self, index: int) -> tuple[Tensor, ...]: ...

    def validation(self, index: int) -> tuple[Tensor, ...]: ...


class _Objective(nn.Module):
    """Gradients are shared between processes only for what is computed in a `forward`."""

    def __init__(self, model: Network) -> None:
        super().__init__()
        self.model = model

    def forward(self, *example: Tensor) -> Tensor:
        return self.model.loss(*example)


def make_optimiser(model: nn.Module, training: Training) -> torch.optim.Optimizer:
    """Give each parameter a group of its own, with its `share` of the learning rate."""
    groups = []
    for parameter in model.parameters():
        # A wide layer's inputs are alike, so the steps of its weights add up and can kill its ReLU.
        fan_in = math.prod(parameter.shape[1:])
        share = (10 / max(10, fan_in)) ** training.fan_in_power
        groups.append({"params": [parameter], "share": share})
    if training.optimiser == "nesterov":
        return torch.optim.SGD(groups, training.learning_rate, momentum=0.9, nesterov=True)
    if training.optimiser == "muon":
        return Muon(groups, training.learning_rate)
    return torch.optim.Adam(groups, training.learning_rate)


def fit(
    state: State,
    examples: Examples,
    training: Training,
    accelerator: "Accelerator",
    progress: bool,
    judge: Judge | None = None,
) -> None:
    """Train from wherever `state` stands to the end, saving it at each validation.

    A `judge` scores the validation examples in place of the model's own loss.
    """
    objective, optimiser = accelerator.prepare(_Objective(state.model), state.optimiser)
    steps_per_epoch = examples.epoch / training.batch
    steps_per_validation = math.ceil(training.validate_every * steps_per_epoch)
    last_step = math.ceil(training.epochs * steps_per_epoch)
    if training.max_steps:
        last_step = min(last_step, training.max_steps)
    seconds_before = state.log[-1]["seconds"] if state.log else 0
    start = time.perf_counter() - seconds_before

    def validate_and_save(step: int, train_loss: float | None) -> None:
        validation_loss = _validation_loss(state.model, examples, accelerator, judge)
        _require_finite(validation_loss, "validation loss", step, state)
        row = {
            "step": step,
            "train_loss": train_loss,
            "validation_loss": validation_loss,
            "learning_rate": training.rate(step / steps_per_epoch),
            "seconds": round(time.perf_counter() - start, 1),
        }
        state.record(row)
        if accelerator.is_main_process:
            state.save()

    if not state.log:
        validate_and_save(0, train_loss=None)
    steps_done = state.log[-1]["step"]
    losses = []  # since the last validation
    with tqdm(
        desc="training", total=last_step, initial=steps_done, disable=not progress, unit="step"
    ) as bar:
        for step in range(steps_done + 1, last_step + 1):
            state.model.train()
            if training.freeze_norms and step > training.freeze_norms * steps_per_epoch:
                _freeze_norms(state.model)
            batch = range((step - 1) * training.batch, step * training.batch)
            loss = _accumulate_gradients(objective, examples, batch, training, accelerator)
            _require_finite(loss, "loss", step, state)
            losses.append(loss)

            norm = nn.utils.clip_grad_norm_(state.model.parameters(), training.clip or math.inf)
            _require_finite(float(norm), "gradient", step, state)
            rate = training.rate((step - 1) / steps_per_epoch)
            for group in optimiser.param_groups:
                group["lr"] = group["share"] * rate
            optimiser.step()
            optimiser.zero_grad()

            if step % steps_per_validation == 0 or step == last_step:
                validate_and_save(step, train_loss=sum(losses) / len(losses))
                losses.clear()
                bar.set_postfix(validation=state.log[-1]["validation_loss"], refresh=False)
            bar.update()


def _freeze_norms(model: nn.Module) -> None:
    """Make the norms use their running statistics, as they will on a whole scan."""
    for module in model.modules():
        if isinstance(module, FieldNorm | nn.BatchNorm1d | nn.BatchNorm3d):
            module.eval()


def _accumulate_gradients(
    objective: nn.Module,
    examples: Examples,
    batch: range,
    training: Training,
    accelerator: "Accelerator",
) -> float:
    """Leave the gradient of a batch's mean loss in the parameters, and return that loss.

    The batch is dealt out to the processes, which take their shares one example at a time.
    """
    share = _own_share(batch, accelerator)
    statistics = _RunningStatistics(objective)
    losses = []
    for index in share:
        torch.manual_seed(hash((training.seed, index)))
        example = [tensor.to(accelerator.device) for tensor in examples.train(index)]
        # The processes need to average their gradients only once, after their last examples.
        is_last = index == share[-1]
        with nullcontext() if is_last else accelerator.no_sync(objective):
            loss = objective(*example)
            accelerator.backward(loss * training.gain / len(share))
        losses.append(loss.detach())
        statistics.collect_and_rewind()
    statistics.average(len(batch), accelerator)
    return _sum_over_processes(losses, accelerator) / len(batch)


class _RunningStatistics:
    """A model's buffers, such as the running means of its norms, over one batch.

    Each example starts from the same values, and the results are averaged. Like the gradient,
    they then do not depend on the number of processes.
    """

    def __init__(self, model: nn.Module) -> None:
        self.buffers = list(model.buffers())
        self.starts = [buffer.clone() for buffer in self.buffers]
        self.sums = [torch.zeros_like(buffer) for buffer in self.buffers]

    def collect_and_rewind(self) -> None:
        for buffer, start, summed in zip(self.buffers, self.starts, self.sums, strict=True):
            summed += buffer
            buffer.copy_(start)

    def average(self, count: int, accelerator: "Accelerator") -> None:
        for buffer, summed in zip(self.buffers, self.sums, strict=True):
            buffer.copy_(accelerator.reduce(summed, "sum") / count)


@torch.no_grad()
def _validation_loss(
    model: Network, examples: Examples, accelerator: "Accelerator", judge: Judge | None
) -> float:
    model.eval()
    losses = []
    for index in _own_share(range(examples.held_out), accelerator):
        example = [tensor.to(accelerator.device) for tensor in examples.validation(index)]
        losses.append(judge(index, example) if judge else model.loss(*example))
    return _sum_over_processes(losses, accelerator) / examples.held_out


def _own_share(indices: range, accelerator: "Accelerator") -> range:
    return indices[accelerator.process_index :: accelerator.num_processes]


def _sum_over_processes(values: list[Tensor], accelerator: "Accelerator") -> float:
    own_sum = sum(values, torch.zeros((), device=accelerator.device))
    return float(accelerator.reduce(own_sum, "sum"))


def _require_finite(value: float, what: str, step: int, state: State) -> None:
    if not math.isfinite(value):
        kept = f"; {state.folder} keeps step {state.log[-1]['step']}" if state.log else ""
        raise FloatingPointError(
            f"the {what} is not finite at step {step}{kept}. "
            "Try a lower learning_rate, in another folder"
        )
