import h5py
import numpy as np
import pytest

import jsct_gpu as jsct
from jsct_gpu.model.beam.materials import material
from tests.beams import fan, mu


def test_cross_sections_agree_with_nists_tables():
    np.testing.assert_allclose(material("water").attenuation([40, 60, 100]), [0.02683, 0.02059, 0.01707], rtol=2e-3)
    assert material("Fe").attenuation(80) == pytest.approx(0.05952 * 7.874, rel=3e-3)
    assert (material("PVC").z_effective, material("H2O:2").electron_density) == pytest.approx((13.86, 2), rel=2e-3)


@pytest.mark.parametrize("kvp", [80, 140])
def test_the_tube_hardens_as_another_simulators_does(measured, kvp):
    with h5py.File(measured / "bags" / f"A_{kvp}kVp.h5") as file:
        theirs = jsct.Spectrum(file["spectrum/energies_kev"], file["spectrum/weights"][128])
    for name, length in (("water", 200), ("aluminium", 30), ("iron", 4)):
        ours, other = (
            -np.log(beam.weights @ np.exp([-length * mu(name, max(energy, 1)) for energy in beam.energies_kev]))
            for beam in (jsct.Spectrum.tube(kvp=kvp, filters={"Al": 3.0}), theirs)
        )
        assert ours == pytest.approx(other, rel=0.01)


def test_a_counting_detector_weighs_each_photon_alike():
    counting, integrating = (jsct.Spectrum.tube(100, detector=kind) for kind in ("counting", "integrating"))
    ratios = integrating.weights[10:] / counting.weights[10:] / counting.energies_kev[10:]
    np.testing.assert_allclose(ratios, ratios[0])


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: jsct.Spectrum([4e4, 8e4], [1, 1]), "eV"),
        (lambda: jsct.Spectrum([0.04, 0.08], [1, 1]), "MeV"),
        (lambda: jsct.Spectrum([40, 80], [1, -1]), "negative"),
        (lambda: jsct.Spectrum([40, 80], [0, 0]), "all zero"),
        (lambda: jsct.Spectrum([], []), "empty"),
        (lambda: jsct.Spectrum([40, 80], np.ones((2, 5))), "Transpose"),
        (lambda: jsct.Spectrum.tube(140000), "kV"),
        (lambda: jsct.Spectrum.tube(140, filters={"Alu": 1}), "a filter is 'Alu'"),
        (lambda: jsct.Scan(np.ones((120, 1, 96)), 1, fan(), spectrum=jsct.Spectrum([40], np.ones((9, 1)))), "9 col"),
        (lambda: jsct.Scan(np.ones((120, 1, 96)), 1, fan(), background=-1), "background goes down"),
        (lambda: jsct.reconstruct(jsct.Scan(np.ones((120, 1, 96)), 1, fan()), energy_kev=60), "no spectrum"),
    ],
)
def test_bad_beams_are_named(make, words):
    with pytest.raises(jsct.InputError, match=words):
        make()
