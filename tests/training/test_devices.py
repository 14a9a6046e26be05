"""What training asks of a GPU. The "meta" device stands in: it has no values to read back."""

import os
import signal
import sys
import threading
from collections import defaultdict
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from accelerate import Accelerator

from dwigeom import InputError, models
from dwigeom.models.grids import network_grid, onto_grid
from dwigeom.nn.unet import Convolution
from dwigeom.tasks import load_recipe
from dwigeom.training import loop, prefetch
from dwigeom.training.prefetch import prefetched


def trainer_of(recipe, model, example, folder=Path()):
    task = SimpleNamespace(model=model, recipe=recipe, progress=False)
    task.examples, task.loss = lambda _: [example] * 10, lambda *x: model.loss(*x)
    accelerator = Accelerator(cpu=True, device_placement=False)
    identity = {"module": None, "start": None, "data": "", "subjects": defaultdict(list)}
    return loop.Trainer(task, accelerator, folder, identity)


@pytest.mark.parametrize(
    ("name", "tail"),
    [("voxelmorph", ()), ("mvvs", (45,)), ("steerable", (3, 15)), ("se3-small", (1, 132))],
)
def test_a_step_of_a_full_recipe_reads_nothing_back(name, tail):
    recipe = load_recipe(f"{name}-full")
    model, example = recipe.build().to("meta"), [torch.zeros(8, 8, 8, *tail)] * 2
    if name == "se3-small":
        example = [torch.zeros(2, 7, 7, 7, *tail), torch.ones(2, 1, 1, 1, dtype=torch.uint8)]
    if name == "mvvs":
        model.head = model.head[-1:]  # the fused operators have tests of their own
        model.unet = type(model.unet)(2, 3, [4]).to("meta")
    trainer = trainer_of(recipe, model, example)
    assert next(trainer.steps(0, 1)).is_meta
    loss = model.loss
    model.loss = lambda *example: loss(*example) * float(loss(*example).detach())
    with pytest.raises(RuntimeError, match=r"meta|Cannot cast"):
        next(trainer.steps(0, 1))


def test_losses_that_are_read_late_still_name_the_step_that_failed(tmp_path, monkeypatch):
    recipe = load_recipe("voxelmorph-quick")
    model = recipe.build()
    trainer = trainer_of(recipe, model, [torch.rand(8, 8, 8), torch.rand(8, 8, 8)], tmp_path)
    trainer.like = SimpleNamespace(is_cpu=False, new_tensor=trainer.like.new_tensor)
    values = (torch.tensor([torch.nan if n == 27 else 1.0, 1.0]) for n in range(1, 99))
    monkeypatch.setattr(trainer, "steps", lambda *_: values)
    monkeypatch.setattr(trainer, "validation_loss", lambda _: 1.0)
    with pytest.raises(FloatingPointError, match=r"loss is not finite at step 27;.* keeps step 0"):
        trainer.fit()
    assert len(list(values)) == 98 - 40


def test_examples_are_made_ahead_and_arrive_in_order():
    later = threading.Event()

    def make(index):
        if index == 0:
            assert later.wait(30)
        if index == 2:
            later.set()
        if index == 9:
            raise InputError("damaged")
        return torch.tensor(index).half(), torch.tensor(index)

    examples = prefetched(
        SimpleNamespace(draw=make, bottleneck="disk"), range(12), torch.zeros(()).double()
    )
    for index in range(9):
        value, label = next(examples)
        assert value == label == index and (value.dtype, label.dtype) == (torch.double, torch.long)
    with pytest.raises(InputError, match="damaged"):
        next(examples)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
def test_simulated_examples_come_from_processes_that_outlast_a_stop():
    def make(index):
        os.kill(os.getpid(), signal.SIGTERM)
        return torch.tensor(index), torch.tensor(os.getpid())

    indices, makers = zip(*prefetch._from_processes(make, range(3, 40)), strict=True)
    assert list(indices) == list(range(3, 40)) and os.getpid() not in makers


@pytest.mark.parametrize("name", ["voxelmorph", "mvvs", "steerable", "steerable-coupled"])
def test_mixed_precision_keeps_the_gradient_of_trained_weights(name, brain, twin):
    recipe, trained = load_recipe(f"{name}-shipped"), models.load(name)
    grid = network_grid(brain.scan, trained.voxel_size, (16, 16, 16))
    pair = [trained.features(onto_grid(x.scan, grid, torch.eye(4))) for x in (twin, brain)]

    def gradient(mixed, dtype=torch.float32):
        model = recipe.changed(training={"mixed": mixed}).build().unwrapped
        model.load_state_dict(trained.unwrapped.state_dict())
        model.to(dtype).loss(*(x.to(dtype) for x in pair)).backward()
        return torch.cat([p.grad.flatten().float() for p in model.parameters() if p.numel()])

    exact = gradient(False)
    assert 0 < (gradient(True) - exact).norm() < 0.05 * exact.norm()
    if name == "mvvs":  # the control: all of the step in half precision
        assert not (gradient(False, torch.bfloat16) - exact).norm() < 0.08 * exact.norm()


@pytest.mark.parametrize(("shape", "stride"), [((2, 4, 7), 1), ((4, 1, 4), 2), ((7, 3, 1), 2)])
def test_a_thin_volume_keeps_its_exact_gradient_in_mixed_precision(shape, stride):
    torch.manual_seed(0)
    layer, x = Convolution(32, 32, 3, stride, padding=1), torch.randn(1, 32, *shape)
    exact = torch.autograd.grad(layer(x).square().sum(), layer.weight)
    with torch.autocast("cpu", torch.bfloat16):
        out = layer(x)
    mixed = torch.autograd.grad(out.float().square().sum(), layer.weight)
    torch.testing.assert_close(mixed, exact, atol=1e-4, rtol=1e-4)


def test_mixed_precision_is_refused_where_it_is_untested():
    recipe = load_recipe("se3-small-quick")
    with pytest.raises(InputError, match=r"training\.mixed needs our registration"):
        recipe.changed(training={"mixed": True}).build()
