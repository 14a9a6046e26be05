"""The training loop: the same on a CPU, one GPU or many, and for every model."""

import math
import time
from contextlib import nullcontext
from typing import TYPE_CHECKING, Protocol

import torch
from torch import Tensor, nn
from tqdm import tqdm

from dwigeom.models import Network
from dwigeom.training.checkpoints import State
from dwigeom.training.recipe import Training

if TYPE_CHECKING:
    from accelerate import Accelerator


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
    # A wide layer's inputs are alike, so the steps of its weights add up and can kill its ReLU.
    groups = [
        {"params": [p], "share": (10 / max(10, math.prod(p.shape[1:]))) ** training.fan_in_power}
        for p in model.parameters()
    ]
    if training.optimiser == "nesterov":
        return torch.optim.SGD(groups, training.learning_rate, 0.9, nesterov=True)
    return torch.optim.Adam(groups, training.learning_rate)


def fit(
    state: State, examples: Examples, training: Training, accelerator: "Accelerator", progress: bool
) -> None:
    """Train from wherever `state` stands to the end, saving it at each validation."""
    rank, processes, device = (
        accelerator.process_index,
        accelerator.num_processes,
        accelerator.device,
    )
    objective, optimiser = accelerator.prepare(_Objective(state.model), state.optimiser)
    per_epoch = examples.epoch / training.batch
    steps = min(math.ceil(training.epochs * per_epoch), training.max_steps or math.inf)
    interval = math.ceil(training.validate_every * per_epoch)
    start = time.perf_counter() - (state.log[-1]["seconds"] if state.log else 0)

    def total(values: list[Tensor]) -> float:
        return float(accelerator.reduce(sum(values, torch.zeros((), device=device)), "sum"))

    def require_finite(value: float, what: str, step: int) -> None:
        if not math.isfinite(value):
            kept = f"; {state.folder} keeps step {state.log[-1]['step']}" if state.log else ""
            raise FloatingPointError(
                f"the {what} is not finite at step {step}{kept}. "
                "Try a lower learning_rate, in another folder"
            )

    def validate(step: int, losses: list[float]) -> None:
        state.model.eval()
        with torch.no_grad():
            own = (examples.validation(n) for n in range(rank, examples.held_out, processes))
            loss = total([state.model.loss(*(x.to(device) for x in example)) for example in own])
        require_finite(loss, "validation loss", step)
        state.record(
            {
                "step": step,
                "train_loss": sum(losses) / len(losses) if losses else None,
                "validation_loss": loss / examples.held_out,
                "learning_rate": training.rate(step / per_epoch),
                "seconds": round(time.perf_counter() - start, 1),
            }
        )
        if accelerator.is_main_process:
            state.save()
        losses.clear()

    def accumulate(batch: range) -> float:
        """Deal a batch out to the processes, which take their shares one example at a time.

        Each example starts from the same running statistics, and the results are averaged, so
        these do not depend on the number of processes either.
        """
        own, parts, buffers = batch[rank::processes], [], list(state.model.buffers())
        starts, sums = [x.clone() for x in buffers], [torch.zeros_like(x) for x in buffers]
        for index in own:
            torch.manual_seed(hash((training.seed, index)))
            with nullcontext() if index == own[-1] else accelerator.no_sync(objective):
                loss = objective(*(x.to(device) for x in examples.train(index)))
                accelerator.backward(loss * training.gain / len(own))
            parts.append(loss.detach())
            for buffer, first, summed in zip(buffers, starts, sums, strict=True):
                summed += buffer
                buffer.copy_(first)
        for buffer, summed in zip(buffers, sums, strict=True):
            buffer.copy_(accelerator.reduce(summed, "sum") / len(batch))
        return total(parts) / len(batch)

    losses: list[float] = []
    if not state.log:
        validate(0, losses)
    first = state.log[-1]["step"]
    with tqdm(
        desc="training", total=steps, initial=first, disable=not progress, unit="step"
    ) as bar:
        for step in range(first, int(steps)):
            state.model.train()
            for group in optimiser.param_groups:
                group["lr"] = group["share"] * training.rate(step / per_epoch)
            losses.append(accumulate(range(step * training.batch, (step + 1) * training.batch)))
            require_finite(losses[-1], "loss", step + 1)
            norm = nn.utils.clip_grad_norm_(state.model.parameters(), training.clip or math.inf)
            require_finite(float(norm), "gradient", step + 1)
            optimiser.step()
            optimiser.zero_grad()
            if (step + 1) % interval == 0 or step + 1 == steps:
                validate(step + 1, losses)
                bar.set_postfix(validation=state.log[-1]["validation_loss"], refresh=False)
            bar.update()
