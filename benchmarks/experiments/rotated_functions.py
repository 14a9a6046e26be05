"""Table 5.2 of Liu's thesis: telling apart randomly rotated functions on the sphere."""

from itertools import product
from statistics import mean
from typing import Any

import torch

from benchmarks.common.harness import Row, command_line, conclude, show
from dwigeom import geometry, models

MODELS: dict[str, Row] = {"bundle": {}, "mlp": {}, "s2cnn": {"bandwidths": [7, 4]}}
TRAIN, TEST, EPOCHS, BATCH = 50, 1000, 200, 20  # the first two are for each class
# The spread of the input. At 1, `bundle` learns its training set by heart.
# Its spread is tuned, and those of the other two are not.
SPREAD = {"bundle": 0.04, "mlp": 1.0, "s2cnn": 1.0}


def accuracy(name: str, classes: int, seed: int, epochs: int = EPOCHS, tests: int = TEST) -> float:
    torch.manual_seed(seed)
    functions, directions = torch.randn(classes, 90), geometry.hemisphere(90)
    labels = torch.arange(classes).repeat(TRAIN + tests)
    tables = directions @ geometry.random_rotations(len(labels), seed=seed).mT
    model: Any = models.build(name, classes=[*map(str, range(classes))], kappa=5, **MODELS[name])
    x = torch.stack([*map(model.sampling, functions[labels], tables)])[:, None]
    count = TRAIN * classes
    x = SPREAD[name] * (x - x[:count].mean()) / x[:count].std()

    optimiser = torch.optim.Adam(model.parameters(), 5e-3, fused=True)
    for _ in range(epochs):
        for batch in torch.randperm(count).split(BATCH):
            optimiser.zero_grad()
            model.loss(x[batch], labels[batch] + 1).backward()
            optimiser.step()
    with torch.no_grad():
        found = torch.cat([model.eval()(part).argmax(1) for part in x[count:].split(500)])
    return float((found == labels[count:]).float().mean())


def main() -> None:
    chosen = command_line(__doc__).parse_args()
    rows, targets = [], {}
    for name, classes in product(MODELS, (2, 4, 6)):
        scores = [accuracy(name, classes, seed) for seed in range(5)]
        rows.append({"model": name, "classes": classes, "accuracies": scores})
        show(f"{name}, {classes} classes", {"mean": mean(scores), "worst": min(scores)})
        if name == "bundle":
            targets[f"bundle averages 0.97 on {classes} classes"] = mean(scores) >= 0.97
            targets[f"no seed is dead, at under 0.75, on {classes} classes"] = min(scores) >= 0.75
    conclude("rotated_functions", {"rows": rows}, targets, chosen.record)


if __name__ == "__main__":
    main()
