import hashlib
import io
import tarfile

import numpy as np
import pytest

from dwigeom import InputError, InputWarning, datasets
from dwigeom.datasets import real
from dwigeom.datasets.downloads import Pin, cache_folder, registry
from dwigeom.io import save_image

NAME = "tractseg-2.10.tar.gz"


@pytest.fixture(scope="module")
def archive(tmp_path_factory, brain):
    """The bytes of a small archive that is laid out like the real one."""
    source, scan = tmp_path_factory.mktemp("release") / "tractseg-2.10", brain.scan
    scan.save(source / "examples" / "Diffusion.nii.gz")
    for ending in ("bval", "bvec"):
        (source / f"examples/Diffusion.{ending}").rename(source / f"examples/Diffusion.{ending}s")
    files = source / "tests" / "reference_files"
    save_image(files / "nodif_brain_mask.nii.gz", scan.mask, scan.affine)
    save_image(files / "bundle_segmentations" / "CC.nii.gz", brain.bundles["CC"], scan.affine)
    save_image(files / "TOM" / "CC.nii.gz", brain.orientations["CC"], scan.affine)
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:gz", compresslevel=1) as tar:
        tar.add(source, source.name)
    return buffer.getvalue()


@pytest.fixture
def index(server, archive, monkeypatch):
    """A server that holds the archive at its pinned address."""
    pin = Pin(len(archive), hashlib.sha256(archive).hexdigest(), f"{server.url}/{NAME}")
    monkeypatch.setitem(registry(), NAME, pin)
    server.files = {f"/{NAME}": archive}
    return server


def arrives():
    return datasets.sample(fallback=False).source == "real"


def test_offline_it_says_so_and_simulates(index, monkeypatch, brain):
    monkeypatch.setenv("DWIGEOM_OFFLINE", "1")
    monkeypatch.setattr(real, "simulate", lambda **_: brain)
    with pytest.warns(InputWarning, match="^the real sample: .* could not be fetched.*simulated"):
        assert datasets.sample().source == "simulated"
    with pytest.raises(InputError, match=f"{NAME}.*DWIGEOM_MIRROR"):
        datasets.sample(fallback=False)
    assert not index.asked and not cache_folder().exists()


def test_an_archive_is_checked_unpacked_and_then_not_needed(index, archive, monkeypatch, brain):
    monkeypatch.setenv("DWIGEOM_OFFLINE", "1")
    cache_folder().mkdir()
    path = cache_folder() / NAME
    path.write_bytes(archive[::-1])
    with pytest.raises(InputError, match="SHA-256"):
        arrives()
    assert list(cache_folder().iterdir()) == [path]
    path.write_bytes(archive)
    assert arrives()
    path.unlink()
    assert np.array_equal(datasets.sample().bundles["CC"], brain.bundles["CC"])


def test_it_comes_from_a_mirror(index, archive, tmp_path, monkeypatch):
    (tmp_path / "renamed").write_bytes(archive)
    monkeypatch.setenv("DWIGEOM_MIRROR", str(tmp_path / "missing"))
    with pytest.raises(InputError, match="not a folder"):
        datasets.sample()
    monkeypatch.setenv("DWIGEOM_MIRROR", str(tmp_path))
    assert arrives() and not index.asked


def test_it_is_downloaded_once_even_into_a_relative_cache(index, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DWIGEOM_CACHE", "relative")
    assert arrives() and arrives() and index.asked == [f"/{NAME}"]
    kept = {path.name for path in (tmp_path / "relative/sample").iterdir()}
    assert kept == {"dwi.nii.gz", "dwi.bval", "dwi.bvec", "mask.nii.gz", "bundles", "orientations"}


def test_the_real_sample(monkeypatch):
    monkeypatch.setenv("DWIGEOM_OFFLINE", "1")  # it runs once the sample is cached or mirrored
    try:
        subject = datasets.sample(fallback=False)
    except InputError as error:
        pytest.skip(str(error))
    assert subject.source == "real" and subject.scan.data.shape == (73, 87, 73, 33)
    assert len(subject.bundles) == len(subject.orientations) == 72
    left = np.argwhere(subject.bundles["CST_left"]).mean(0)
    assert (subject.scan.affine @ [*left, 1])[0] < -10
    fibres = subject.orientations["CST_left"]
    assert np.abs(fibres[fibres.any(-1)]).mean(0).argmax() == 2
