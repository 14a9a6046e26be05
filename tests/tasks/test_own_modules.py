"""A reader's own module, network, task and data, with no change to the library."""

import pickle
from dataclasses import dataclass, replace

import numpy as np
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
    "voxelmorph, edited": (edited, lambda: small("voxelmorph")),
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
    with pytest.raises(InputError, match="holds a network of your own"):
        models.load(path)
    loaded = pickle.loads(pickle.dumps(models.load(path, model=make())))
    (ours,), (theirs,) = (dwigeom.evaluate(x, baselines=False) for x in (run, loaded))
    assert ours | {"seconds": 0} == theirs | {"seconds": 0}
    assert ours["method"] == case.partition(",")[0]


def test_a_run_does_not_go_on_with_other_code_or_settings(tmp_path, monkeypatch):
    recipe = small("cnn-small", directions=6).capped(1)
    dwigeom.train(recipe, tmp_path, model=Voxelwise())
    before = (tmp_path / "weights.safetensors").read_bytes()
    with pytest.raises(InputError, match="differs in its module"):
        dwigeom.train(recipe, tmp_path)
    forward = Voxelwise.forward
    monkeypatch.setattr(Voxelwise, "forward", lambda self, x: forward(self, x))  # harmless
    dwigeom.train(recipe, tmp_path, model=Voxelwise())
    monkeypatch.setattr(Voxelwise, "forward", lambda self, x: forward(self, x).tanh())
    with pytest.raises(InputError, match="now give another loss"):
        dwigeom.train(recipe, tmp_path, model=Voxelwise())
    assert (tmp_path / "weights.safetensors").read_bytes() == before
    assert main(["evaluate", str(tmp_path)]) == 2


def test_one_of_ours_is_fine_tuned_as_ours_and_resumes_only_as_it_was(tmp_path):
    recipe, start = small("voxelmorph").capped(1), models.build("voxelmorph", voxel_size=8)
    dwigeom.train(recipe, tmp_path, model=start)
    assert models.load(tmp_path).options == start.options
    with pytest.raises(InputError, match="differs in its recipe"):
        dwigeom.train(recipe, tmp_path, model=models.build("voxelmorph", voxel_size=9))


@pytest.mark.parametrize(
    "edit",
    [
        lambda model: models.Refinement(model, iterations=5),
        lambda model: setattr(model, "squarings", 7) or model,
        lambda model: model.unet.down[0][0].add_module("1", nn.Tanh()) or model,
    ],
)
def test_an_edit_is_never_lost_in_saving(edit, tmp_path):
    models.save(edit(models.build("voxelmorph")), path := tmp_path / "w.safetensors")
    with pytest.raises(InputError, match="or an edited one"):
        models.load(path)
    with pytest.raises(InputError, match="was saved with"):
        models.load(path, model=models.build("voxelmorph"))
    assert models.load(path, model=edit(models.build("voxelmorph"))).name == "voxelmorph"


def test_loading_keeps_tied_weights_tied_and_checks_the_voxel_size(tmp_path):
    def tied():
        model = Whole()
        model.again = model.layers
        model.other = Voxelwise()
        model.other.convolution.weight = model.layers.convolution.weight
        return model

    models.save(tied(), path := tmp_path / "w.safetensors")
    loaded, coarse = models.load(path, model=tied()), tied()
    assert loaded.other.convolution.weight is loaded.layers.convolution.weight
    coarse.voxel_size = 2.5
    with pytest.raises(InputError, match=r"saved with voxel_size = 8\.0, not 2\.5"):
        models.load(path, model=coarse)


class Pooled(Voxelwise):
    """It takes only even sizes, and its answer depends on the whole patch."""

    def forward(self, samples):
        x = nn.functional.instance_norm(self.convolution(samples.flatten(-2).movedim(-1, 1)))
        coarse = nn.functional.interpolate(nn.functional.avg_pool3d(x, 2), scale_factor=2)
        return (x + coarse).movedim(1, -1)


def test_a_module_predicts_on_patches_like_those_that_it_learnt_on(tmp_path, brain):
    recipe = small("cnn-small", directions=6).capped(1)
    model = dwigeom.train(recipe, tmp_path, model=Pooled(padding=1)).model
    samples = model.features(brain.scan)
    found = model.predict(samples, torch.ones_like(samples.index, dtype=torch.bool))
    alone = model(samples.windows(torch.tensor([[7, 15, 7]]), (10, 10, 10)))[0].softmax(-1)
    assert_close(found[8:16, 16:24, 8:16], alone)


class OnB0(models.RegistrationNetwork):
    gains, levels = (1.0,), []

    def __init__(self):
        super().__init__(voxel_size=8.0, squarings=2)
        self.layers = Flow()

    def features(self, scan):
        self.levels.append(float(np.median(scan.b0[scan.mask])))
        return self.gains[0] * torch.tensor(scan.b0)

    def forward(self, moving, fixed):
        return self.layers(torch.stack([moving, fixed])[None])[0].movedim(0, -1)


def test_own_features_see_one_scale_and_are_never_stale(brain, twin, monkeypatch):
    def example():
        return tasks.open_task(small("voxelmorph"), model=OnB0()).examples("validation")[0][0]

    before = example()
    dwigeom.register(twin.scan, brain.scan, model=OnB0())
    assert OnB0.levels == pytest.approx([1] * len(OnB0.levels), abs=0.01)
    monkeypatch.setattr(OnB0, "gains", (2.0,))
    assert_close(example(), 2 * before)


def test_a_module_that_does_not_fit_is_told_what_was_wanted(tmp_path):
    wide = Voxelwise()
    wide.receptive_field = 5
    for recipe, module, message in (
        (small("cnn-small"), nn.Linear(90, 4), "must have a receptive_field"),
        (small("cnn-small", directions=6), wide, r"must give \(4, 8, 8, 8, 4\)"),
        (small("voxelmorph"), Flow(stride=1), "must give half of"),
        (small("cnn-small", directions=6), Voxelwise(outputs=8), r"not \(4, 8, 8, 8, 8\)"),
        (small("unet"), wide, "cannot take a module"),
    ):
        with pytest.raises(ValueError, match=message):
            dwigeom.train(recipe, tmp_path, model=module)


@pytest.mark.slow  # so that it is left out on an emulated GPU, which cannot make a lazy layer
def test_a_lazy_module_is_told_to_size_itself():
    with pytest.raises(InputError, match="has lazy layers"):
        tasks.open_task(small("voxelmorph"), model=nn.LazyConv3d(3, 3))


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
        return {
            "error": float(
                self.loss(*(x.to(self.model.like) for x in self._rows(subject))).detach()
            )
        }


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
    with pytest.raises(InputError, match="pass the data"):
        dwigeom.evaluate(run)
    with pytest.raises(InputError, match="b: is named twice"):
        replace(cohort(0), validation=("b",))
