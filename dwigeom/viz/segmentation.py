"""The report of a segmentation."""

from collections.abc import Iterable
from html import escape

import numpy as np
import torch
from torch import Tensor

from dwigeom.anatomy import CSF, GREY, TISSUES
from dwigeom.geometry import sample
from dwigeom.io.atomic import PathLike
from dwigeom.signal import fit_tensors, fractional_anisotropy
from dwigeom.tasks import Segmentation
from dwigeom.viz import page
from dwigeom.viz.style import label_colours


def _pictures(result: Segmentation, colours: np.ndarray) -> dict[str, str]:
    b0 = torch.tensor(result.scan.b0, dtype=torch.float32)
    b0 /= max(np.percentile(result.scan.b0[result.brain_mask], 98), 1e-30)
    slices, fa = page.Slices(result.scan, b0), fractional_anisotropy(fit_tensors(result.scan))
    labels = torch.tensor(result.labels)

    def at(volume: Tensor, plane: Tensor) -> Tensor:
        return sample(volume.to(plane.device), slices.grid, plane, nearest=volume is labels)

    def outlined(plane: Tensor) -> Tensor:
        grey, regions = 1.3 * at(fa, plane)[..., None], at(labels, plane)
        if result.classes == TISSUES:  # a line in every sulcus would hide the scan
            regions = regions.where(regions != CSF, GREY)
        return grey.where(~page.edges(regions)[..., None], grey.new_tensor([1.0, 0.6, 0.1]))

    planes = slices.three()
    rows = {
        "b = 0": [at(b0, plane) for plane in planes],
        "Labels": [b0.new_tensor(colours)[at(labels, plane).long()] for plane in planes],
    }
    mosaic = page.mosaic("FA, from the bottom up", list(map(outlined, slices.axial())))
    return {"flicker": page.flicker(rows), "mosaic": mosaic}


def _volumes(what: str, rows: Iterable[tuple[str, float]]) -> str:
    table = page.table((name, f"{millilitres:.1f}") for name, millilitres in rows)
    return f"<h2>Volumes of the {what}, in ml</h2>{table}"


def save_segmentation_report(result: Segmentation, path: PathLike) -> None:
    scan, colours = result.scan, label_colours(len(result.classes))
    counts = np.bincount(result.labels.ravel(), minlength=len(colours))[1:]
    millilitres = counts * abs(np.linalg.det(scan.affine)) / 1000
    volumes = _volumes("classes", zip(result.classes, millilitres, strict=True))
    names = [row["name"] + ", cut off" * (row["ml"] is None) for row in result.volumes]
    if parts := list(zip(names, (row["seen_ml"] for row in result.volumes), strict=True)):
        volumes += _volumes("structures", parts)
    legend = [
        f'<span style="border-color: rgb({r:.0f} {g:.0f} {b:.0f})">{escape(name)}</span>'
        for name, (r, g, b) in zip(result.classes, 255 * colours[1:], strict=True)
    ]
    body = page.filled(
        "segmentation",
        inputs=page.table([("Scan", scan.name, page.facts(scan))]),
        legend=" ".join(legend),
        volumes=volumes,
        **_pictures(result, colours),
    )
    praise = "the scan is like those that the network learnt from"
    if result.structures is not None:
        praise += ", the brain has an adult's size, and its two halves match"
    page.save_page(path, f"Segmentation of {scan.name}", result.doubts, praise, scan.warnings, body)
