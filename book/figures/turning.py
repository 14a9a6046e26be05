"""Draw the moving figure of the front page and the README: python book/figures/turning.py

Two networks learn to find one bundle in an upright drawn brain, and then see another brain turn.
"""

import tempfile
from pathlib import Path

import numpy as np
import torch
from matplotlib import pyplot as plt

import dwigeom
from dwigeom import datasets, geometry, io, signal, viz
from dwigeom.viz.book.sliders import frames

ANGLES = range(0, 360, 15)
FOUND = np.array([1.0, 0.75, 0.1])


def callosum(brain: datasets.Subject) -> np.ndarray:
    return np.any([mask for name, mask in brain.bundles.items() if name.startswith("CC")], 0)


def trained(recipe: str) -> torch.nn.Module:
    teacher = datasets.simulate(0, voxel_size=2.5)
    with tempfile.TemporaryDirectory() as folder:
        labels = np.uint8(1 + callosum(teacher)) * teacher.scan.mask
        io.save_image(path := Path(folder, "labels.nii"), labels, teacher.scan.affine)
        return dwigeom.train(recipe, Path(folder, "run"), data=teacher.scan, labels=path).model


networks = {"plain": trained("tissue-cnn"), "equivariant": trained("tissue-tensor-field")}
brain = datasets.simulate(1, voxel_size=2.5)
truth = callosum(brain)
middle = brain.scan.affine[:3] @ [*np.argwhere(truth).mean(0), 1]


def draw(angle: int) -> plt.Figure:
    turn = geometry.rotation_matrix(torch.tensor([0, 0, np.radians(angle)]).float())
    scan = brain.scan.moved(geometry.rigid_motion(turn))
    tensors = signal.fit_tensors(scan)
    grey = (
        0.5 * signal.fractional_anisotropy(tensors)[..., None].numpy() + 0.1 * scan.mask[..., None]
    )
    pictures = {"the scan\nas it turns": (1.4 * signal.colour_fa(tensors)).clamp(0, 1)}
    for name, network in networks.items():
        found = dwigeom.segment(scan, model=network).labels == 2
        dice = 2 * (found & truth).sum() / (found.sum() + truth.sum())
        pictures[f"{name}\nDice {dice:.2f}"] = np.where(found[..., None], FOUND, grey)
    figure, axes = plt.subplots(1, 3, figsize=(5.6, 2.5), layout="constrained")
    for ax, (title, picture) in zip(axes, pictures.items(), strict=True):
        viz.draw_slice(ax, picture, scan, at=turn.numpy() @ middle, width=190)
        for mark in list(ax.texts):  # the head's sides are not the picture's
            mark.remove()
        ax.set_title(title, size=13)
        ax.axis("off")
    print(angle, *pictures)
    return figure


plt.style.use("dark_background")
first, *others = (picture.convert("RGB") for picture in frames(draw, ANGLES))
pauses = [1200] + [250] * len(others)
first.save(
    Path(__file__).with_suffix(".gif"), save_all=True, append_images=others, duration=pauses, loop=0
)
