"""Moves an ASTRA script over: its two geometries and its sinogram go in as they are. It needs no GPU."""

import astra
import numpy as np

import jsct_gpu as jsct

# The script as it was.
vol_geom = astra.create_vol_geom(128, 128)
proj_geom = astra.create_proj_geom("fanflat", 2.0, 160, np.linspace(0, 2 * np.pi, 60, endpoint=False), 300, 200)
projector = astra.create_projector("strip_fanflat", proj_geom, vol_geom)
phantom = 0.05 * astra.data2d.shepp_logan(vol_geom)[1]
sinogram = astra.create_sino(phantom, projector)[1]
sinogram = -np.log(np.random.default_rng(0).poisson(2e4 * np.exp(-sinogram)) / 2e4)
sirt = astra.create_reconstruction("SIRT", projector, sinogram, 100)[1]

# The three lines. A sinogram of ASTRA's in 3-D is (row, view, column), and needs .transpose(1, 0, 2).
geometry, grid = jsct.Geometry.from_astra(proj_geom), jsct.Grid.from_astra(vol_geom)
scan = jsct.Scan.from_line_integrals(sinogram[:, None], geometry, blank=2e4)
ours = jsct.reconstruct(scan, grid, algorithm="vr-js").volume[0]

for name, image in (("SIRT", sirt), ("vr-js", ours)):
    print(f"{name}: error {np.linalg.norm(image - phantom) / np.linalg.norm(phantom):.3f}")
