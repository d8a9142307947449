"""Spectra, energy bins and optics, as other programs save them."""

import h5py
import numpy as np
import pytest
import tifffile

import jsct_gpu as jsct
from tests.scanning import ANGLES, COUNTS, FRAMES, write_exchange, write_folder

KEV = np.arange(20.0, 100, 5)
PHOTONS = (100 - KEV) * KEV


def lines(form, *columns):
    return "".join(form.format(*row) + "\n" for row in zip(*columns, strict=True))


SPECTRA = {
    "eV": "Energy (eV),Photons\n" + lines("{},{}", KEV * 1e3, PHOTONS),
    "MeV": "E [MeV]\tN\n" + lines("{}\t{}", KEV / 1e3, PHOTONS),
    "MeV in a remark": "# energies in MeV\n" + lines("{} {}", KEV / 1e3, PHOTONS),
    "a characteristic part": "# A tube\n" + lines("{};{};{}", KEV, PHOTONS, 900 * (KEV == 60)),
    "errors first": "keV,error,photons\n" + lines("{},{},{}", KEV, PHOTONS**0.5, PHOTONS),
    "a count and an angle": f"{len(KEV)}\n" + lines("{},{}", KEV, PHOTONS) + "7\n",
    "edges of bins": lines("{} {} {}", KEV - 2.5, KEV + 2.5, PHOTONS),
}


@pytest.mark.parametrize("name", SPECTRA)
def test_a_spectrum_is_read(tmp_path, name):
    (tmp_path / "tube.txt").write_text(SPECTRA[name])
    found = jsct.load_scan(write_exchange(tmp_path / "scan.h5"), spectrum=tmp_path / "tube.txt").spectrum
    np.testing.assert_allclose(found.energies_kev, KEV)
    np.testing.assert_allclose(found.weights / found.weights.sum(), PHOTONS / PHOTONS.sum(), rtol=1e-6)


@pytest.mark.parametrize(
    ("text", "words"),
    [(lines("{} {} {}", KEV, PHOTONS, PHOTONS[::-1]), "2 columns"), ("50 1\n" * 30000, "lines")],
    ids=["unclear", "endless"],
)
def test_an_unclear_or_endless_spectrum_is_refused(tmp_path, text, words):
    (tmp_path / "tube.txt").write_text(text)
    with pytest.raises(jsct.InputError, match=words):
        jsct.load_scan(write_exchange(tmp_path / "scan.h5"), spectrum=tmp_path / "tube.txt")


@pytest.mark.parametrize("layout", ["pages", "channels"])
def test_energy_bins_are_no_views(tmp_path, layout):
    both, path = np.stack([COUNTS // 2, COUNTS], axis=1), tmp_path / "scan.tif"
    if layout == "channels":
        tifffile.imwrite(path, both, imagej=True, metadata={"axes": "TCYX"})
    else:
        (path := tmp_path / "scan").mkdir()
        for view, pages in enumerate(both):
            tifffile.imwrite(path / f"view_{view}.tif", pages, photometric="minisblack")
    options = {"angles": ANGLES, "angle_unit": "deg", "blank": 20000, "find_bad_rays": False}
    with pytest.raises(jsct.InputError, match="energy bins"):
        jsct.load_scan(path, **options)
    np.testing.assert_array_equal(jsct.load_scan(path, energy_bin=1, **options).counts, COUNTS)


def test_bins_in_the_names_get_a_pattern_for_one_of_them(tmp_path):
    folder = write_folder(
        tmp_path / "scan", lambda n: f"view_{n // 2:03}_{n % 2 + 1}.tif", np.repeat(FRAMES, 2, axis=0)
    )
    with pytest.raises(jsct.InputError, match=r"energy bins.*view_\*_1\.tif"):
        jsct.load_scan(folder, angles=ANGLES)


@pytest.mark.parametrize("magnification", [10, "10x"])
def test_an_objective_s_magnification_is_applied(tmp_path, magnification):
    with h5py.File(path := write_exchange(tmp_path / "scan.h5"), "a") as file:
        instrument = file.create_group("measurement/instrument")
        instrument["detector/pixel_size"], instrument["objective/magnification"] = 6.5, magnification
        instrument["detector/pixel_size"].attrs["units"] = "um"
    assert np.linalg.norm(jsct.load_scan(path).geometry.vectors[0, 6:9]) == pytest.approx(0.65e-3)
