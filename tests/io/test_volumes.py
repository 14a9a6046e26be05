"""Volumes that are not what their table says."""

from dataclasses import replace

import numpy as np
import pytest

from dwigeom import InputError, InputWarning, Scan, datasets, load, signal
from dwigeom.geometry import Grid
from dwigeom.warp import Deformation, resample_scan


@pytest.fixture(scope="module")
def scan():
    bvals, bvecs = datasets.gradient_table({1000: 12, 2000: 12})
    return datasets.simulate(voxel_size=6.0, bvals=bvals, bvecs=bvecs).scan


@pytest.fixture
def stored(tmp_path):
    def again(scan, **options):
        scan.save(tmp_path / "dwi.nii")
        return replace(load(tmp_path / "dwi.nii", **options), mask=scan.mask)

    return again


def with_b0(scan, place, volume):
    data, bvecs = np.insert(scan.data, place, volume, -1), np.insert(scan.bvecs, place, 0, 0)
    return Scan(data, scan.affine, np.insert(scan.bvals, place, 0), bvecs, scan.mask)


def tensor_error(found, scan):
    return float((signal.fit_tensors(found) - signal.fit_tensors(scan)).abs().max()) / 1e-3


@pytest.mark.parametrize("place", [0, 7, 25])
@pytest.mark.parametrize("kind", ["diffusivity", "anisotropy", "trace", "dropout", "blank"])
def test_a_false_b0_is_left_out_of_fits(scan, stored, kind, place):
    tensors = signal.fit_tensors(scan)
    volume = {
        "diffusivity": signal.mean_diffusivity(tensors).numpy(),
        "anisotropy": signal.fractional_anisotropy(tensors).numpy(),
        "trace": scan.data[..., scan.shells[0].volumes].mean(-1),
    }.get(kind, scan.b0)
    gain = {"dropout": 0.3, "blank": 0}.get(
        kind, scan.b0[scan.mask].mean() / volume[scan.mask].mean()
    )
    spoilt = with_b0(scan, place, gain * volume)
    with pytest.warns(InputWarning, match=f"volume {place} .*left out of fits") as caught:
        found = stored(spoilt)
    assert found.warnings == (str(caught[0].message),) and np.array_equal(found.data, spoilt.data)
    assert tensor_error(found, scan) < 1e-4
    assert tensor_error(stored(spoilt, trust_volumes=True), scan) > 0.05


@pytest.mark.parametrize(("gain", "word"), [(0, "darker"), (0.6, "darker"), (2, "brighter")])
def test_a_dropout_stays_in_the_scan_and_in_no_shell(scan, stored, gain, word):
    with pytest.warns(InputWarning, match=f"volume 5 .* far {word}"):
        found = stored(replace(scan, data=scan.data * np.where(np.arange(25) == 5, gain, 1)))
    grid = Grid(scan.data.shape, scan.affine)
    for copy in (found, resample_scan(found, Deformation(grid.points(), grid))):
        assert copy.data.shape == scan.data.shape and 5 not in copy.shells[0].volumes
        assert tensor_error(copy, scan.only(np.arange(25) != 5)) < 0.01
    assert found.only(np.r_[0, 3:25]).excluded[3]


def test_a_volume_that_no_fit_can_spare_is_refused(scan, stored):
    with pytest.raises(InputError, match=r"volume 0 .* no fit can do without it"):
        stored(replace(scan, data=scan.data * np.r_[0.1, np.ones(24)]))


@pytest.mark.parametrize("starts", [(7,), (13,), (5, 19)])
@pytest.mark.parametrize("gain", [0.4, 1.25])
def test_runs_are_evened_out(scan, stored, starts, gain):
    gains = np.ones(25 + len(starts))
    for start in starts:
        scan = with_b0(scan, start, scan.b0)
    gains[slice(*starts) if len(starts) == 2 else slice(starts[0], None)] = gain
    with pytest.warns(InputWarning, match="gain changes") as caught:
        found = stored(replace(scan, data=scan.data * gains))
    assert len(caught) == len(starts) and f"{gain:.2f} at volume {starts[0]} " in found.warnings[0]
    assert found.excluded is None and np.allclose(found.data, scan.data, rtol=1e-4)


def test_a_phase_image_is_refused(scan, stored):
    with pytest.raises(InputError, match="phase image"):
        stored(replace(scan, data=np.sin(scan.data * 1e3)))


@pytest.mark.parametrize(("shells", "snr"), [({100: 6, 3000: 9}, 30), ({5000: 9, 10000: 9}, 4)])
def test_no_alarm_at_high_b_values_or_low_signal(stored, shells, snr):
    bvals, bvecs = datasets.gradient_table(shells)
    bvals, bvecs = np.r_[0, bvals, 0], np.pad(bvecs, ((1, 1), (0, 0)))
    assert not stored(
        datasets.simulate(voxel_size=7, bvals=bvals, bvecs=bvecs, snr=snr).scan
    ).warnings


@pytest.mark.parametrize("count", [6, 12, 30])
def test_no_alarm_where_all_fibres_run_one_way(stored, tensor_scan, count):
    grid = Grid.centred((20, 20, 20), 2.0)
    cord = tensor_scan(grid, np.diag([0.3, 0.3, 1.7]) / 1e3, [(1000, count), (3000, count)])
    inside = grid.points().norm(dim=-1, keepdim=True).numpy() < 14
    assert not stored(replace(cord, data=cord.data * inside)).warnings


def test_no_alarm_on_real_scans(real_scans):
    assert {load(path).warnings for path in real_scans.glob("*/dwi.nii.gz")} == {()}


def test_one_dark_b0_is_not_taken_for_the_start_of_a_run(scan, stored):
    with pytest.warns(InputWarning, match="volume 13 .* far darker"):
        found = stored(with_b0(scan, 13, 0.5 * scan.b0))
    assert tensor_error(found, scan) < 1e-4


def test_the_sound_volumes_stay_even_if_they_are_fewer(scan, stored):
    lost = np.isin(np.arange(25), range(1, 8))
    with pytest.warns(InputWarning, match="far darker"):
        assert np.array_equal(
            stored(replace(scan, data=scan.data * (1 - 0.6 * lost))).excluded, lost
        )
