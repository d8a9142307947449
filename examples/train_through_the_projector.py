"""Trains a small network to clean FBP of few views, with no true image: its loss is on views that it has not seen."""

import numpy as np
import torch

import jsct_gpu as jsct
from jsct_gpu.simulate import Ellipsoid, line_integrals, rasterize

random = np.random.default_rng(torch.manual_seed(0).initial_seed())
grid, angles, WATER = jsct.Grid((1, 64, 64), 1.0), np.arange(60) * 3.0, 0.02
every, few = (
    jsct.Geometry.parallel(angles_deg=own, detector_shape=(1, 64), pixel_size=1.0) for own in (angles, angles[::3])
)
unseen = [view for view in range(60) if view % 3]


def example():
    """FBP of a third of the views, the line integrals in the others, and the truth; all over water's attenuation."""
    shapes = [Ellipsoid(0, (999, *random.uniform(44, 56, 2)), WATER)]
    for _ in range(4):
        shapes.append(
            Ellipsoid((0, *random.uniform(-12, 12, 2)), (999, *random.uniform(5, 14, 2)), random.uniform(0, 0.05))
        )
    counts = random.poisson(2e3 * np.exp(-line_integrals(shapes, every)))
    fbp = jsct.reconstruct(jsct.Scan(counts[::3], 2e3, few), grid, algorithm="fbp", device="cpu").volume
    return fbp / WATER, -np.log(counts[unseen] / 2e3) / WATER, rasterize(shapes, grid) / WATER


noisy, measured, truth = (torch.tensor(np.float32(own)) for own in zip(*(example() for _ in range(12)), strict=True))
project = jsct.projector(every, grid).to_torch(views=unseen)  # from (batch, z, y, x) to (batch, view, row, column)
layers = [torch.nn.Conv2d(ins, outs, 3, padding=1) for ins, outs in ((1, 12), (12, 12), (12, 1))]
network = torch.nn.Sequential(layers[0], torch.nn.ReLU(), layers[1], torch.nn.ReLU(), layers[2])
optimizer = torch.optim.Adam(network.parameters(), 5e-3)
for _ in range(200):
    optimizer.zero_grad()
    residual = project(noisy[:8] + network(noisy[:8])) - measured[:8]
    (residual.diff().square().mean() + 0.05 * residual.square().mean()).backward()  # a projection dims fine detail
    optimizer.step()

for name, images in (("FBP", noisy[8:]), ("the network", noisy[8:] + network(noisy[8:]))):
    print(f"{name}: error {(images - truth[8:]).norm() / truth[8:].norm():.3f}")
