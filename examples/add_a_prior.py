"""Two priors of your own on a noisy scan: scikit-image's total variation, and a small network that is trained here."""

import numpy as np
import torch
from skimage.restoration import denoise_tv_chambolle

import jsct_gpu as jsct
from jsct_gpu.simulate import Ellipsoid, line_integrals, rasterize

random = np.random.default_rng(torch.manual_seed(0).initial_seed())
grid, WATER = jsct.Grid((1, 64, 64), 1.0), 0.02


def phantom():
    shapes = [Ellipsoid(0, (999, *random.uniform(44, 56, 2)), WATER)]
    places, sizes = random.uniform(-12, 12, (4, 2)), random.uniform(5, 14, (4, 2))
    return shapes + [
        Ellipsoid((0, *at), (999, *size), random.uniform(0, 0.05)) for at, size in zip(places, sizes, strict=True)
    ]


def total_variation(volume, sigma):
    return denoise_tv_chambolle(volume, weight=sigma)


# The network finds noise of 1, in slices that are scaled to have that.
layers = [torch.nn.Conv2d(ins, outs, 3, padding=1, bias=False) for ins, outs in ((1, 12), (12, 12), (12, 1))]
network = torch.nn.Sequential(layers[0], torch.nn.ReLU(), layers[1], torch.nn.ReLU(), layers[2])
clean = torch.tensor(np.array([rasterize(phantom(), grid) for _ in range(8)])) / (0.15 * WATER)
optimizer = torch.optim.Adam(network.parameters(), 1e-2)
for _ in range(250):
    optimizer.zero_grad()
    noise = torch.randn_like(clean)
    torch.nn.functional.mse_loss(network(clean + noise), noise).backward()
    optimizer.step()


@torch.no_grad()
def learnt(volume, sigma):
    slices = torch.from_numpy(volume)[:, None]
    return (slices - sigma * network(slices / sigma))[:, 0]  # a tensor will do


shapes = phantom()
geometry = jsct.Geometry.parallel(angles_deg=np.arange(60) * 3.0, detector_shape=(1, 64), pixel_size=1.0)
scan, truth = (
    jsct.Scan(random.poisson(2e3 * np.exp(-line_integrals(shapes, geometry))), 2e3, geometry),
    rasterize(shapes, grid),
)
runs = {"FBP": {"algorithm": "fbp"}, "total variation": {"prior": total_variation}, "the network": {"prior": learnt}}
for name, options in runs.items():
    volume = jsct.reconstruct(scan, grid, **{"algorithm": "vr-js"} | options).volume
    print(f"{name}: error {np.linalg.norm(volume - truth) / np.linalg.norm(truth):.3f}")
