"""The plain U-Net against the equivariant one, on random scans of people that they never saw."""

import warnings
from statistics import mean
from typing import Any
from unittest import mock

import numpy as np
import torch

import dwigeom
from benchmarks.common.harness import Row, command_line, conclude, show
from benchmarks.common.scores import column, count_weights, label_dice
from dwigeom import anatomy, datasets, geometry, models
from dwigeom.datasets.simulation import people
from dwigeom.tasks import segmentation

MODELS = ("unet", "tensor-unet")
SCANS = 2  # of each person
LEFT = np.arange(256)
for kind in anatomy.KINDS:
    LEFT[list(kind.numbers)] = kind.numbers[0]


def scores(model: Any, scan: dwigeom.Scan, truth: datasets.Subject) -> Row:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dwigeom.InputWarning)  # about the thinnest slabs
        result = dwigeom.segment(scan, model=model, allow_doubtful=True)
    tissue, numbers = truth.tissue, truth.structures
    return {
        "deep": label_dice(result.structures, numbers),
        "deep, either side": label_dice(LEFT[result.structures], LEFT[numbers]),
        "tissues": label_dice(result.labels, tissue, (1, 2, 3, 4)),
        "refused": bool(result.doubts),
    }


def main() -> None:
    chosen = command_line(__doc__, names="score these models or weights").parse_args()
    networks = {name: models.load(name) for name in chosen.names or MODELS}
    rows = []
    for index in (*people.VALIDATION, *people.TEST):
        split = "validation" if index in people.VALIDATION else "test"
        for seed in range(SCANS):
            truth = datasets.varied_person(index, seed=seed)
            scan = truth.scan
            rotation = geometry.random_rotations(1, seed=SCANS * index + seed, dtype=torch.float64)
            middle = rotation.new_tensor(anatomy.MIDDLE)
            turned = scan.moved(geometry.rigid_motion(rotation[0], 0 * middle, middle))
            for name, model in networks.items():
                found = {"turned, and stood up": scores(model, turned, truth)}
                with mock.patch.object(segmentation, "upright", lambda *_: (np.eye(4), np.eye(4))):
                    found["upright"] = scores(model, scan, truth)
                    if split == "test":
                        found["turned"] = scores(model, turned, truth)
                for pose, figures in found.items():
                    show(f"{name} {index} {pose}", figures)
                    row = {"model": name, "split": split, "person": index, "pose": pose}
                    rows.append(row | figures)

    # A user never gets a result that is refused.
    where = {"split": "validation", "pose": "turned, and stood up", "refused": False}
    validation = {name: mean(column(rows, "deep", model=name, **where)) for name in networks}
    show("validation", validation)
    weights = {name: count_weights(net) for name, net in networks.items()}
    best = max(validation, key=validation.__getitem__)
    targets = {"the default is the better by validation": best == segmentation.DEFAULT_MODEL}
    conclude("unets", {"rows": rows, "weights": weights}, targets, chosen.record)


if __name__ == "__main__":
    main()
