"""Maps at edges, in sheets and in metal, from exact chords through xraylib's materials."""

import warnings

import h5py
import numpy as np
import pytest
import xraylib
from PIL import Image

import jsct_gpu as jsct
from jsct_gpu.model.beam.materials import material
from jsct_gpu.model.geometry import select_views
from jsct_gpu.physics.mixtures import possible_mixtures
from jsct_gpu.simulate import Box, Cylinder, line_integrals
from jsct_gpu.simulate.aperture import averaged
from jsct_gpu.simulate.shapes import interior_mask
from tests import belts
from tests.beams import GRID, fan

KEV = np.arange(20.0, 140, 4)
WATER, PMMA, ALUMINIUM, IRON = ("H2O", 1.0), ("C5H8O2", 1.19), ("Al", 2.699), ("Fe", 7.874)
BOTTLE = Cylinder((0, -22, -18), (99, 50, 50), 1)


def mu(matter, energies=KEV):
    return np.array([xraylib.CS_Total_CP(matter[0], float(energy)) for energy in energies]) * matter[1] / 10


def tube(kvp):
    return np.maximum(kvp - KEV, 0) * np.exp(-8 * mu(ALUMINIUM))


def scans_of(things, beams=None, geometries=None, photons=1e5):
    beams, scans = beams or [tube(140), tube(80)], []
    for seed, (beam, geometry) in enumerate(zip(beams, geometries or [fan()] * len(beams), strict=True)):

        def integrals(rays, beam=beam):
            depths = sum(line_integrals(shapes, rays)[..., None] * mu(matter) for matter, shapes in things.items())
            return np.float32(-np.log(np.exp(-depths) @ beam / beam.sum()))

        counts = np.random.default_rng(seed).poisson(photons * np.exp(-averaged(integrals, geometry, 2, 0.0)))
        scans.append(jsct.Scan(counts, photons, geometry, spectrum=jsct.Spectrum(KEV[beam > 0], beam[beam > 0])))
    return scans


def within(shape, margin=0.0):
    return interior_mask([type(shape)(shape.center, shape.size - 2 * margin, 1)], 0, GRID)


@pytest.mark.parametrize("algorithm", ["sa-js", "vr-js"])
def test_a_steel_rod_is_dense_metal(device, algorithm):
    rod = Cylinder((0, -10, 35), (99, 9, 9), 1)
    scans = scans_of({WATER: [BOTTLE], IRON: [rod]})
    maps = jsct.decompose(scans, GRID, algorithm=algorithm, device=device, projector="native")
    steel = maps.electron_density[within(rod)]
    assert steel.min() > 4 and steel.mean() == pytest.approx(6.6, rel=0.15) and maps.z_effective[within(rod)].min() > 20
    assert maps.electron_density[within(BOTTLE, 4)].mean() == pytest.approx(1, abs=0.015)
    assert np.nanmin(maps.z_effective) > 5.4 and np.nanmax(maps.z_effective) < 29.1
    assert maps.reliable.all()


@pytest.mark.parametrize("algorithm", ["sa-js", "vr-js"])
@pytest.mark.parametrize(("matter", "z"), [(PMMA, 6.47), (WATER, 7.42), (("C2F4", 2.2), 8.43)])
def test_a_sheet_of_two_voxels_shows_its_own_z(matter, z, algorithm):
    sheet = Box((0, 34, 0), (99, 4, 70), 1)
    maps = jsct.decompose(scans_of({("H2O", 1.01): [BOTTLE], matter: [sheet]}), GRID, algorithm=algorithm, device="cpu")
    found = np.median(maps.z_effective[within(sheet)])
    assert max(z - 0.9, 5.55) < found < z + 0.3  # pixels hide more of it from the softer beam; 5.44 is the bound


def layers():
    front = 1 - np.exp(-0.15 * mu(("CsI", 4.51)))
    return [tube(120) * (1 - front), tube(120) * front]


SCANNERS = {
    "two sources": lambda: ([tube(140), tube(80)], [fan(), fan(91.0)]),
    "two layers": lambda: (layers(), None),
    "fast switching": lambda: ([tube(140), tube(80)], [select_views(fan(), slice(k, None, 2)) for k in (0, 1)]),
    "energy bins": lambda: ([tube(140) * (low <= KEV) * (low + size > KEV) for low, size in BINS], None),
}
BINS = (20, 28), (48, 16), (64, 24), (88, 60)


@pytest.mark.parametrize("algorithm", ["sa-js", "vr-js"])
@pytest.mark.parametrize("scanner", SCANNERS)
def test_every_kind_of_scanner_stops_only_when_the_maps_are_right(scanner, algorithm):
    block = Cylinder((0, 22, 22), (99, 48, 48), 1)
    scans = scans_of({WATER: [BOTTLE], ALUMINIUM: [block]}, *SCANNERS[scanner]())
    maps = jsct.decompose(scans, GRID, algorithm=algorithm, device="cpu")
    assert maps.status == "converged" and len(maps.history) < 30
    for shape, density, z in ((BOTTLE, 1, 7.42), (block, 2.343, 13)):
        assert maps.electron_density[within(shape, 6)].mean() == pytest.approx(density, rel=0.02)
        assert np.median(maps.z_effective[within(shape, 6)]) == pytest.approx(z, abs=0.5)


@pytest.mark.parametrize("hollow", [False, True])
def test_thick_steel_is_dense_and_unknown_and_so_is_what_it_hides(device, hollow, tmp_path):
    safe = Cylinder((0, 22, 22), (99, 50, 50), 1)
    scans = scans_of({WATER: [BOTTLE], IRON: [safe, *[Cylinder(safe.center, (99, 12, 12), 0)] * hollow]}, photons=1e4)
    with pytest.warns(jsct.JsctWarning, match="starved, by thick metal"):
        maps = jsct.decompose(scans, GRID, algorithm="vr-js", device=device)
    inside = within(safe, 2)
    assert not maps.reliable[inside].any() and maps.reliable[within(BOTTLE)].all() and maps.reliable.mean() > 0.8
    assert maps.electron_density[inside].min() > 5 and maps.z_effective[inside].min() > 20
    for name in ("maps.h5", "maps.png"):
        maps.save(tmp_path / name)
    with h5py.File(tmp_path / "maps.h5") as file:
        np.testing.assert_array_equal(file["reliable"], maps.reliable)
    assert (again := jsct.load_maps(tmp_path / "maps.h5").reliable).dtype == bool and (again == maps.reliable).all()
    picture = np.asarray(Image.open(tmp_path / "maps.png").convert("RGB"))
    assert np.all(picture == round(255 * 0.15), axis=-1).mean() > 0.005


def test_slabs_and_a_stream_find_the_same_shield():
    scans = belts.two_tubes([*belts.bag()[:2], Box((20, 0, 0), (60, 30, 30), 2.0)], belts.scanner())
    options = {"algorithm": "vr-js", "device": "cpu", "passes": 4}
    with pytest.warns(jsct.JsctWarning, match="starved"):
        whole, split = (jsct.decompose(scans, belts.GRID, slabs=count, **options) for count in (1, 3))
        pieces = zip(*(belts.pieces(scan, range(20, 720, 20)) for scan in scans), strict=True)
        slabs = [
            jsct.Result(np.float32(each.reliable), each.grid) for each in jsct.stream(pieces, belts.GRID, **options)
        ]
    unknown = ~whole.reliable[8:-8]
    assert 400 < unknown.sum() < 1200 and whole.electron_density[8:-8][unknown].mean() > 4
    for found in (split.reliable, belts.assembled(slabs) > 0):
        assert np.count_nonzero(found[8:-8] == unknown) < 0.02 * unknown.sum()


def test_a_scan_that_alone_is_starved_leaves_the_composition_unknown_but_not_the_amount():
    rod = Cylinder((0, 22, 22), (99, 18, 18), 1)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        maps = jsct.decompose(scans_of({WATER: [BOTTLE], IRON: [rod]}), GRID, algorithm="vr-js", device="cpu")
    assert not maps.reliable[within(rod, 2)].any() and not any("starved" in str(each.message) for each in said)
    assert maps.electron_density[within(rod)].mean() == pytest.approx(6.6, rel=0.2)


def test_exchanged_spectra_are_named():
    high, low = scans_of({WATER: [BOTTLE]})
    scans = [jsct.Scan(a.counts, a.blank, a.geometry, spectrum=b.spectrum) for a, b in ((high, low), (low, high))]
    with pytest.warns(jsct.JsctWarning, match="no material.*its own spectrum"):
        jsct.decompose(scans, GRID, algorithm="vr-js", device="cpu")


def test_lighter_matter_than_polyethylene_is_read_once_it_is_named():
    scans = scans_of({("Be", 1.848): [BOTTLE]})
    maps = jsct.decompose(scans, GRID, materials=["Be", "iron"], algorithm="vr-js", device="cpu")
    assert maps.light[within(BOTTLE, 4)].mean() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("basis", [("water", "iron"), ("pmma", "aluminium"), ("water", "tin")])
@pytest.mark.parametrize("energies", [(72, 54), (90, 45), (66, 58), (40, 55, 75, 105)])
def test_every_mixture_of_real_solids_and_air_is_possible(basis, energies):
    solids = [
        ("C2H4", 0.94),
        WATER,
        ("C2F4", 2.2),
        ("C", 2.2),
        ALUMINIUM,
        ("Al2O3", 3.95),
        ("Ti", 4.5),
        IRON,
        ("Cu", 8.96),
    ]
    shares = np.random.default_rng(0).dirichlet([0.1] * (1 + len(solids)), 2000)[:, 1:]
    curves = np.column_stack([material(name).attenuation(energies) for name in basis])
    amounts = np.linalg.lstsq(curves, (shares @ [mu(solid, energies) for solid in solids]).T, rcond=None)[0]
    light, heavy = curves[np.argmax(energies), :, None] * amounts
    whole, bounds = light + heavy, possible_mixtures(basis, energies)
    least = np.maximum(bounds.least * whole, np.minimum(bounds.slope * whole + bounds.offset, bounds.dense * whole))
    assert np.all(heavy > least - 2e-3 * whole) and np.all(heavy < (bounds.most + 2e-3) * whole)
    assert bounds.slope * 0.3 + bounds.offset > 0.3 * (bounds.least + bounds.dense) / 2  # so dense, it is not organic
