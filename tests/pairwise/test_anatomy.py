from dataclasses import replace

import numpy as np
import pytest
import torch

from dwigeom import datasets, register
from dwigeom.geometry import Grid
from dwigeom.tasks import score_anatomy

pytestmark = pytest.mark.slow


def flooded(scan, *centres, radius=22):
    points = Grid(scan.data.shape, scan.affine).points()
    gaps = (points[..., None, :] - torch.tensor(centres)).norm(dim=-1)
    hole = (gaps.amin(-1) < radius).numpy() & scan.mask
    water = scan.b0.max() * np.exp(-3e-3 * scan.bvals).astype("f4")
    return replace(scan, data=np.where(hole[..., None], water, scan.data)), hole


def test_a_cavity_is_not_squeezed_away_but_large_ventricles_are(anatomy):
    scan, hole = flooded(anatomy.scan, (32, 0, 20))
    result = register(anatomy.scan, scan, fast=True)
    assert result.deformation.displacement.norm(dim=-1)[hole].mean() < 0.5
    assert "A cavity in the fixed scan" in result.metrics["notes"][0]

    scan, hole = flooded(anatomy.scan, (16, -15, 18), (-16, -15, 18), radius=17)
    result = register(anatomy.scan, scan)
    assert result.deformation.determinant()[hole].mean() < 0.8
    assert not any("cavity" in note for note in result.metrics["notes"])


def test_the_deep_structures_guide_two_people_but_no_drawn_brain(anatomy, registered):
    other = datasets.person(9, voxel_size=3.0)
    results = [register(other.scan, anatomy.scan, fast=fast) for fast in (False, True)]
    guided, fast = (score_anatomy(other, anatomy, x.deformation)["deep_dice"] for x in results)
    assert guided > fast + 0.04
    notes = [" ".join(result.metrics["notes"]) for result in (*results, registered)]
    assert ["nuclei" in text for text in notes] == [True, False, False]


def test_two_scans_of_one_brain_get_a_smooth_warp(brain, monkeypatch):
    again = datasets.deformed_copy(brain, 2, strength=0).scan
    smooth = register(again, brain.scan).metrics
    monkeypatch.setattr("dwigeom.pairwise.flow._TWO_PEOPLE", 1e-3)
    assert smooth["after"]["sdlogj"] < 0.6 * register(again, brain.scan).metrics["after"]["sdlogj"]
    assert "little warp" in smooth["notes"][-1]
