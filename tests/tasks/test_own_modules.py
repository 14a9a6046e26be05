"""A reader's own module, network, task and data, with no change to the library."""

import pickle
from dataclasses import dataclass

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import dwigeom
from dwigeom import InputError, datasets, geometry, models, tasks
from dwigeom.cli import main
from dwigeom.nn import WatsonSampling

DRAWN = {"source": "drawn", "train": 2, "validation": 1, "test": 1, "scans": None}
SHORT = {"epochs": 3, "examples": 8, "validate_every": 1, "learning_rate": 2e-2, "crop": 8}


def small(name, **model):
    recipe = tasks.load_recipe(f"{name}-quick")
    return recipe.changed(model={"voxel_size": 8.0, **model}, data=DRAWN, training=SHORT)


@pytest.fixture(autouse=True)
def _cache(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("DWIGEOM_CACHE", str(tmp_path_factory.getbasetemp() / "own-modules"))


class Voxelwise(nn.Module):
    def __init__(self, inputs=6, outputs=4, padding=0):
        super().__init__()
        self.receptive_field = 3
        self.convolution = nn.Conv3d(inputs, outputs, 3, padding=padding)

    def forward(self, samples):
        return self.convolution(samples.flatten(-2).movedim(-1, 1)).movedim(1, -1)


class Flow(nn.Sequential):
    def __init__(self, stride=2):
        super().__init__(nn.Conv3d(2, 4, 3, 1, 1), nn.Tanh(), nn.Conv3d(4, 3, 3, stride, 1))
        nn.init.constant_(self[2].bias, 0.5)  # a shift to unlearn


class Whole(models.SegmentationNetwork):
    def __init__(self):
        super().__init__(voxel_size=8.0)
        self.sampling, self.margin = WatsonSampling(geometry.hemisphere(6), 10.0), 1
        self.layers = Voxelwise()

    def forward(self, samples):
        return self.layers(samples)


def edited():
    model = models.build("voxelmorph", channels=[4], voxel_size=8.0)
    model.unet = Flow()
    return model


CASES = {
    "Voxelwise": (Voxelwise, lambda: small("cnn-small", directions=6)),
    "Voxelwise, padded": (lambda: Voxelwise(padding=1), lambda: small("cnn-small", directions=6)),
    "Voxelwise, for fibres": (lambda: Voxelwise(20, 5), lambda: small("fibre-cnn")),
    "Whole": (Whole, lambda: small("cnn-small")),
    "Flow": (Flow, lambda: small("voxelmorph")),
    "Flow, refined": (Flow, lambda: small("voxelmorph", refinement={"iterations": 2})),
    "voxelmorph (edited)": (edited, lambda: small("voxelmorph")),
}


@pytest.mark.parametrize("case", CASES)
def test_it_trains_resumes_evaluates_saves_and_loads(case, tmp_path, monkeypatch):
    make, recipe = CASES[case]
    module, recipe = make(), recipe()
    untrained = {key: value.clone() for key, value in module.state_dict().items()}
    run = dwigeom.train(recipe, tmp_path / "whole", model=module)
    assert run.model.provenance["validation_loss"] < run.log[0]["validation_loss"]
    assert_close(module.state_dict(), untrained)

    def stop(*_, **__):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("tqdm.tqdm.set_postfix", stop)  # just after the first epoch is saved
        dwigeom.train(recipe, tmp_path / "parts", model=module)
    resumed = dwigeom.train(recipe, tmp_path / "parts", model=make())
    assert_close(resumed.model.state_dict(), run.model.state_dict(), atol=0, rtol=0)

    models.save(run.model, path := tmp_path / "mine.safetensors")
    with pytest.raises(InputError, match=r"is not ours; .*models.load"):
        models.load(path)
    loaded = pickle.loads(pickle.dumps(models.load(path, model=make())))
    (ours,), (theirs,) = (dwigeom.evaluate(x, baselines=False) for x in (run, loaded))
    assert ours | {"seconds": 0} == theirs | {"seconds": 0}
    assert ours["method"] == case.partition(",")[0]


def test_a_run_does_not_go_on_with_other_code_or_settings(tmp_path, monkeypatch):
    recipe = small("cnn-small", directions=6).capped(1)
    dwigeom.train(recipe, tmp_path, model=Voxelwise())
    for other in (Voxelwise(padding=1), None):
        with pytest.raises(InputError, match="differs in its module"):
            dwigeom.train(recipe, tmp_path, model=other)
    forward = Voxelwise.forward
    monkeypatch.setattr(Voxelwise, "forward", lambda self, x: -forward(self, x))
    with pytest.raises(InputError, match="differs in its module"):
        dwigeom.train(recipe, tmp_path, model=Voxelwise())
    assert main(["evaluate", str(tmp_path)]) == 2


def test_a_module_that_does_not_fit_is_told_what_was_wanted(tmp_path):
    wide = Voxelwise()
    wide.receptive_field = 5
    for recipe, module, message in (
        (small("cnn-small"), nn.Linear(90, 4), "must have a receptive_field"),
        (small("cnn-small", directions=6), wide, r"must give \(4, 8, 8, 8\)"),
        (small("voxelmorph"), Flow(stride=1), "must give half of"),
        (small("unet"), wide, "cannot take a module"),
    ):
        with pytest.raises(ValueError, match=message):
            dwigeom.train(recipe, tmp_path, model=module)


@pytest.mark.parametrize("name", ["voxelmorph", "cnn-small", "fibre-cnn"])
def test_examples_are_datasets_that_a_loader_can_send_to_its_workers(name):
    task = tasks.open_task(small(name))
    examples = task.examples("train")
    assert_close(list(pickle.loads(pickle.dumps(examples))), list(examples), atol=0, rtol=0)
    loaded = [tuple(x) for x in DataLoader(examples, batch_size=None, num_workers=1)]
    assert_close(loaded, list(examples), atol=0, rtol=0)
    assert len(loaded) == len(examples) and task.loss(*loaded[0]).requires_grad
    examples.epoch = 1
    assert not torch.equal(examples[0][0], loaded[0][0])


@pytest.mark.parametrize(
    "name", ["mvc-shipped", "unet-quick", "lesion-cnn-quick", "fibre-cnn-quick"]
)
def test_a_cohort_of_people_can_be_pickled(name, anatomy):
    recipe = tasks.load_recipe(name).changed(model={"voxel_size": 10.0})
    cohort = tasks.open_cohort(recipe)
    again, first = pickle.loads(pickle.dumps(cohort)), cohort.train[0]
    assert (again[first].scan.data == cohort[first].scan.data).all()


@dataclass
class Drawn(datasets.Record):
    seed: int

    def load(self):
        return datasets.simulate(self.seed, voxel_size=10)


class Brightness(tasks.Task):
    """Predict a voxel's b = 0 signal from its weighted ones."""

    def _rows(self, subject):
        values = torch.tensor(subject.scan.data[subject.scan.mask]) / 1000
        return values[:, 1:], values[:, :1]

    def examples(self, split):
        rows = [self._rows(self.cohort[name]) for name in getattr(self.cohort, split)]
        return TensorDataset(
            *(torch.cat(x)[:1200].view(12, 100, -1) for x in zip(*rows, strict=True))
        )

    def scores(self, subject):
        return {"error": float(self.loss(*self._rows(subject)).detach())}


class Linear(models.Network):
    task = Brightness

    def __init__(self):
        super().__init__(voxel_size=10.0)
        self.layer = nn.Linear(32, 1)

    def loss(self, weighted, b0):
        return (self.layer(weighted) - b0).abs().mean()


def test_a_task_and_a_source_of_data_of_one_s_own(tmp_path, monkeypatch):
    monkeypatch.setattr("dwigeom.tasks.estimation._SECONDS", 0.01)
    (recipe := tmp_path / "recipe.toml").write_text(
        'format = 2\ndata = {source = "folder", train = 1, validation = 1, test = 1}\n'
        "training = {epochs = 4, learning_rate = 0.02}"
    )

    def cohort(seed):
        records = {name: Drawn(seed + n) for n, name in enumerate("abcd")}
        return datasets.Cohort("my brains", "a", ("b",), ("c",), ("d",), records)

    run = dwigeom.train(recipe, tmp_path / "run", model=Linear(), data=cohort(0))
    upright, turned = dwigeom.evaluate(run, data=cohort(0))
    assert upright["error"] < 0.6 * run.log[0]["validation_loss"] and turned["method"] == "turned"
    assert tasks.estimate(recipe, model=Linear(), data=cohort(0)).steps == run.log[-1]["step"] == 48
    with pytest.raises(InputError, match="differs in its contents"):
        dwigeom.train(recipe, tmp_path / "run", model=Linear(), data=cohort(5))
