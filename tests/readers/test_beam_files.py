import h5py
import numpy as np
import pytest

import jsct_gpu as jsct
from tests.beams import tube_scan
from tests.cli.running import jsct as command
from tests.scanning import write_exchange


def test_our_file_keeps_the_spectrum_and_the_background_and_bins_them(tmp_path, capsys):
    scan = tube_scan(80, bowtie=20, background=50.0)
    scan.save(path := tmp_path / "scan.h5")
    again, binned = jsct.load_scan(path), jsct.load_scan(path, bin=2)
    assert again.spectrum == scan.spectrum and np.array_equal(again.background, scan.background)
    np.testing.assert_allclose(binned.spectrum.weights[3], scan.spectrum.weights[6:8].mean(axis=0))
    assert np.all(binned.background == 100) and jsct.load_scan(path, spectrum="none").spectrum is None
    assert command("info", path) == 0 and "15 energies from 22 to 78 keV" in capsys.readouterr().out


def test_plain_datasets_open(tmp_path):
    scan = tube_scan(80, bowtie=20)
    with h5py.File(tmp_path / "plain.h5", "w") as file:
        file["counts"], file["blank"], file["vectors"] = scan.counts, scan.blank[0], scan.geometry.vectors
        file["spectrum/energies_kev"], file["spectrum/weights"] = scan.spectrum.energies_kev, scan.spectrum.weights
        file.attrs["detector_radius"] = 700.0
    found = jsct.load_scan(tmp_path / "plain.h5")
    assert (found.spectrum, found.geometry.detector_radius) == (scan.spectrum, 700)
    assert np.array_equal(found.counts, scan.counts) and np.array_equal(found.blank, scan.blank)


def test_flags_override_the_descriptions_tube(tmp_path):
    scan, text = write_exchange(tmp_path / "scan.h5"), tmp_path / "scanner.toml"
    text.write_text(
        'kind = "parallel"\nkvp = 120\nbackground = 20\nflip_columns = true\n[filters]\nAl = 2.5\nCu = 0.1\n'
    )
    found = jsct.load_scan(scan, geometry=text)
    assert found.spectrum == jsct.Spectrum.tube(120, filters={"Al": 2.5, "Cu": 0.1}) and found.background.item() == 20
    assert jsct.load_scan(scan, geometry=text, kvp="90", filters="Sn:1").spectrum == jsct.Spectrum.tube(
        90, filters={"Sn": 1}
    )
    np.savetxt(table := tmp_path / "bowtie.txt", [[40, *range(1, 36)], [80, *[1] * 35]])
    np.testing.assert_allclose(
        jsct.load_scan(scan, geometry=text, spectrum=table).spectrum.weights[0], [35 / 36, 1 / 36]
    )


@pytest.mark.parametrize(
    "text",
    [
        "40 1\n60 2\n80 1\n",
        "# 20 1\n40 1\n60 2\n80 1\n",
        "keV;weight\r\n40,0;0,25\r\n60,0;0,5\r\n80,0;0,25",
        "weight,Energy (keV)\n1,80\n2,60\n1,40",
        "keV,weight,note\n40,1,checked\n60,2,checked\n80,1,checked",
    ],
)
def test_a_table_is_read_however_it_is_written(tmp_path, text):
    (table := tmp_path / "spectrum.csv").write_text(text)
    assert jsct.load_scan(write_exchange(tmp_path / "scan.h5"), spectrum=table).spectrum == jsct.Spectrum(
        [40, 60, 80], [1, 2, 1]
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("40000 1\n60000 1", "eV"),
        ("40 1 2\n60 2 1", "2 columns"),
        ("40 1\n60 2\n50 1\n70 1", "in order"),
        ("keV,weight\nabout 40,1\n60,2\n80,1", "about 40"),
    ],
)
def test_a_wrong_table_is_named(tmp_path, text, words):
    (table := tmp_path / "spectrum.txt").write_text(text)
    with pytest.raises(jsct.InputError, match=words):
        jsct.load_scan(write_exchange(tmp_path / "scan.h5"), spectrum=table)
