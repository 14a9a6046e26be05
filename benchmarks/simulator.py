"""Compare simulated brains with the real sample, and measure how hard their labels are.

Usage: python benchmarks/simulator.py [--seeds 4] [--hcp]
"""

import argparse
import resource
import sys
import time

import numpy as np
import torch
from torch import nn

from dwigeom.anatomy import TISSUES
from dwigeom.datasets import gradient_table, sample, simulate
from dwigeom.geometry import Grid
from dwigeom.signal import fit_tensors, fractional_anisotropy, mean_diffusivity

# Quoted from Liu's thesis, Tables 7.4 and 7.6: the two single-voxel networks on HCP scans.
LIU = {"small": (0.742, 0.145, 0.804, 0.850), "large": (0.778, 0.379, 0.784, 0.848)}


def row(name, values):
    print(
        f"{name:42}" + "".join(f"{v:>13}" if isinstance(v, str) else f"{v:13.2f}" for v in values)
    )


def measures(scan):
    tensors = fit_tensors(scan)[scan.mask]
    return fractional_anisotropy(tensors).numpy(), 1e3 * mean_diffusivity(tensors).numpy()


def histograms(subjects):
    """Overlap is the area that two normalised histograms of 50 bins share; 1 is the most."""
    found = {each.scan.name: measures(each.scan) for each in (sample(fallback=False), *subjects)}
    for index, (title, top) in enumerate((("FA", 1), ("Mean diffusivity, µm²/ms", 3.5))):
        row(f"\n{title}".ljust(43), ("25%", "median", "75%", "overlap"))
        shares = {}
        for name, both in found.items():
            values = both[index].clip(0, top)
            shares[name] = np.histogram(values, 50, (0, top))[0] / len(values)
            overlap = np.minimum(shares[name], shares["sample"]).sum()
            row(name, (*np.percentile(values, (25, 50, 75)), overlap))


def features(subject):
    """What one voxel knows with no sense of direction: its b = 0 and its sorted attenuations."""
    scan = subject.scan
    b0 = scan.b0[scan.mask][:, None]
    decay = np.sort(scan.data[scan.mask][:, scan.bvals > 0] / b0)
    inputs = torch.tensor(np.hstack([b0 / np.median(b0), decay]))
    return inputs, torch.tensor(subject.tissue[scan.mask]).long() - 1


def classify(subjects):
    """Train on the first brain and test on the others, with and without equal class weights."""
    inputs, labels = features(subjects[0])
    tests, truth = map(torch.cat, zip(*map(features, subjects[1:]), strict=True))
    mean, sd = inputs.mean(0), inputs.std(0)
    row("\nOne voxel at a time, unseen brains".ljust(43), TISSUES)
    for title, weight in (("plain", None), ("balanced", 1 / labels.bincount())):
        torch.manual_seed(0)
        model = nn.Sequential(
            nn.Linear(len(mean), 64), nn.ReLU(), nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 4)
        )
        optimiser = torch.optim.Adam(model.parameters(), 3e-3)
        for batch in torch.randint(len(labels), (2000, 512)):
            optimiser.zero_grad()
            scores = model((inputs[batch] - mean) / sd)
            nn.functional.cross_entropy(scores, labels[batch], weight).backward()
            optimiser.step()
        table = (4 * truth + model((tests - mean) / sd).argmax(1)).bincount(minlength=16).view(4, 4)
        row(f"accuracy, {title} loss", table.diag() / table.sum(1))
        row(f"Dice, {title} loss", 2 * table.diag() / (table.sum(0) + table.sum(1)))
    for size, accuracies in LIU.items():
        row(f"accuracy, Liu's {size} network (quoted)", accuracies)


def lesion_thresholds():
    """The best Dice of any threshold on diffusivity, even when told where white matter is."""
    row("\nLesions by a diffusivity threshold".ljust(43), ("whole brain", "white only"))
    for contrast in (1.0, 0.5, 0.2):
        subject = simulate(lesions=15, lesion_contrast=contrast)
        mask = subject.scan.mask
        order = np.argsort(-measures(subject.scan)[1])
        lesion, white = subject.lesions[mask][order], subject.tissue[mask][order] == 3
        dice = [
            (2 * hits.cumsum() / (hits.sum() + 1 + np.arange(len(hits)))).max()
            for hits in (lesion, lesion[white])
        ]
        row(f"best Dice at contrast {contrast}", dice)


def hcp_sized():
    bvals, bvecs = gradient_table({1000: 90, 2000: 90, 3000: 90})
    bvals, bvecs = np.pad(bvals, (17, 0)), np.pad(bvecs, ((17, 0), (0, 0)))
    affine = np.diag([-1.25, 1.25, 1.25, 1])
    affine[:3, 3] = 90, -126, -72
    start = time.process_time()
    scan = simulate(bvals=bvals, bvecs=bvecs, grid=Grid((145, 174, 145), affine)).scan
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
    print(f"{scan}: {time.process_time() - start:.0f} s of CPU, {peak:.1f} GB at the peak")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=4, help="how many brains, at least 2")
    parser.add_argument("--hcp", action="store_true", help="only make one scan of HCP's size")
    options = parser.parse_args()
    if options.seeds < 2:
        parser.error("--seeds must be at least 2: one brain to train on and one to test on")
    if options.hcp:
        return hcp_sized()
    start = time.process_time()
    subjects = [simulate(seed) for seed in range(options.seeds)]
    print(f"{(time.process_time() - start) / options.seeds:.1f} s of CPU per 2.5 mm brain")
    histograms(subjects)
    classify(subjects)
    lesion_thresholds()


if __name__ == "__main__":
    main()
