"""Public scans with nothing but defaults, against their authors' results and across devices."""

import numpy as np
import pytest
import scipy.io

import jsct_gpu as jsct
from tests.scanners import distance


def test_every_tenth_view_of_the_discs_gives_the_authors_mask(measured):
    def read(name, key):
        return scipy.io.loadmat(measured / "discs" / f"htc2022_ta_full{name}.mat", simplify_cells=True)[key]

    geometry = jsct.Geometry.circular(
        angles_deg=np.linspace(0, 360, 73),
        source_to_axis=410.66,
        source_to_detector=553.74,
        detector_shape=(1, 560),
        pixel_size=0.2,
    )
    scan = jsct.Scan.from_line_integrals(read("", "CtDataFull")["sinogram"][::10, None], geometry)
    volume = jsct.reconstruct(scan, jsct.Grid((1, 512, 512), 0.148322), device="cpu").volume
    acrylic, authors = volume[0, ::-1] > 0.036 / 2, read("_recon_fbp_seg", "reconFullFbpSeg") > 0
    assert np.corrcoef(acrylic.ravel(), authors.ravel())[0, 1] > 0.98  # of two masks, that is Matthews' correlation


@pytest.mark.gpu
def test_a_binned_tooth_is_the_same_on_the_gpu(measured):
    scan = jsct.load_scan(measured / "tooth" / "tooth.h5", center=296.1, bin=(2, 8))
    on_gpu, on_cpu = (jsct.reconstruct(scan, initial="auto", passes=3, device=name).volume for name in ("cuda", "cpu"))
    assert 0.007 < on_cpu.max() < 0.01  # enamel peaks near 0.009, and binning lowers that
    assert distance(on_gpu, on_cpu) < 1e-3
