"""The pair in other people's code: chosen views, their arrays, SciPy, PyTorch and ASTRA's geometries."""

import numpy as np
import pytest
from scipy.sparse.linalg import lsqr

import jsct_gpu as jsct
from jsct_gpu.simulate import rasterize
from tests.scanners import GRID, circle, distance, helix, phantom

VOLUME = rasterize(phantom(), GRID)


class OnlyDlpack:
    def __init__(self, array):
        self.__dlpack__, self.__dlpack_device__ = array.__dlpack__, array.__dlpack_device__


@pytest.mark.parametrize("views", [[3, 7], [7, 3, 3], slice(1, None, 5), -1])
def test_chosen_views_are_those_of_all(views, device):
    pair, numbers = jsct.projector(helix(), GRID, device=device), np.atleast_1d(np.arange(64)[views])
    every, some = pair.forward(VOLUME), pair.forward(VOLUME, views=views)
    assert distance(some, every[numbers]) < 1e-5
    placed = np.zeros_like(every)
    np.add.at(placed, numbers, some)
    assert distance(pair.back(some, views=views), pair.back(placed)) < 1e-5


def test_it_reads_and_writes_any_dlpack_array(device):
    xp, pair = (
        pytest.importorskip("numpy" if device == "cpu" else "cupy"),
        jsct.projector(circle(), GRID, device=device),
    )
    rays, volume = xp.ones(circle().shape, np.float32), xp.ones((*GRID.shape, 2), np.float32)[..., 0]
    assert pair.forward(OnlyDlpack(xp.asarray(VOLUME)), out=(given := OnlyDlpack(rays))) is given
    pair.back(rays, out=volume)
    assert distance(rays.tolist(), pair.forward(VOLUME)) < 1e-6
    assert distance(volume.tolist(), pair.back(pair.forward(VOLUME))) < 1e-5


@pytest.mark.parametrize(
    "wrong", [{"views": []}, {"views": [24]}, {"views": [0.5]}, {"out": np.zeros(circle().shape)}, {"out": [0]}]
)
def test_wrong_views_and_outputs_are_refused(wrong):
    with pytest.raises(jsct.InputError, match=next(iter(wrong))):
        jsct.projector(circle(), GRID).forward(VOLUME, **wrong)


def test_scipy_solves_with_it():
    operator = jsct.projector(circle(), GRID).to_scipy()
    assert distance(lsqr(operator, operator @ VOLUME.ravel(), iter_lim=60)[0], VOLUME.ravel()) < 0.05


def test_pytorch_gets_exact_gradients_of_batches():
    torch, pair = pytest.importorskip("torch"), jsct.projector(circle(), GRID)
    module, random = pair.to_torch(views=[2, 9]), torch.Generator().manual_seed(0)
    x, step = (torch.rand(2, 1, *GRID.shape, generator=random, dtype=torch.float64) for _ in range(2))
    rays = module(x.requires_grad_())
    assert (rays.shape, rays.dtype) == ((2, 1, 2, 13, 35), torch.float64)
    assert distance(rays[1, 0].detach().numpy(), pair.forward(x[1, 0].detach().numpy())[[2, 9]]) < 1e-6

    def loss(values):
        return module(values).square().sum()

    (gradient,) = torch.autograd.grad(loss(x), x, create_graph=True)
    assert (gradient * step).sum().item() == pytest.approx((loss(x + step) - loss(x - step)).item() / 2, rel=1e-5)
    assert (
        distance(torch.autograd.grad((gradient * step).sum(), x)[0].numpy(), 2 * module.T(module(step)).numpy()) < 1e-5
    )


def blob(*axes):
    """Smooth, so that any two projectors agree on it, and off the middle."""
    places = np.meshgrid(*(np.linspace(-1, 1, count) for count in axes), indexing="ij")
    return np.float32(
        np.exp(-sum((own - middle) ** 2 for own, middle in zip(places, (0.2, -0.3, 0.1), strict=False)) * 16)
    )


ANGLES = np.linspace(0.1, 5.9, 9)


@pytest.mark.parametrize("as_vectors", [False, True])
@pytest.mark.parametrize("arguments", [("parallel", 1.3, 50, ANGLES), ("fanflat", 2.1, 50, ANGLES, 90, 60)])
def test_a_flat_geometry_of_astra_gives_its_projections(arguments, as_vectors):
    astra, image = pytest.importorskip("astra"), blob(36, 44)
    volume, rays = astra.create_vol_geom(36, 44, -20, 24, -15, 21), astra.create_proj_geom(*arguments)
    rays = astra.geom_postalignment(rays, 2.5) if as_vectors else rays
    expected = astra.create_sino(
        image, astra.create_projector("line" + "_fanflat" * ("fan" in arguments[0]), rays, volume)
    )
    pair = jsct.projector(jsct.Geometry.from_astra(rays), jsct.Grid.from_astra(volume))
    assert distance(pair.forward(image[None])[:, 0], expected[1]) < 0.02


@pytest.mark.gpu
@pytest.mark.parametrize("as_vectors", [False, True])
@pytest.mark.parametrize(
    "arguments", [("parallel3d", 1.3, 1.1, 30, 40, ANGLES), ("cone", 2, 2.2, 30, 40, ANGLES, 90, 60)]
)
def test_a_solid_geometry_of_astra_gives_its_projections(arguments, as_vectors):
    astra, values = pytest.importorskip("astra"), blob(24, 28, 32)
    volume, rays = astra.create_vol_geom(28, 32, 24, -14, 18, -15, 13, -10, 14), astra.create_proj_geom(*arguments)
    rays = astra.geom_postalignment(rays, (2.5, -1.5)) if as_vectors else rays
    expected = astra.create_sino3d_gpu(values, rays, volume)[1].transpose(1, 0, 2)
    pair = jsct.projector(jsct.Geometry.from_astra(rays), jsct.Grid.from_astra(volume))
    assert distance(pair.forward(values), expected) < 0.02


@pytest.mark.parametrize("given", [None, {}, {"type": "sparse_matrix"}, {"type": "cone", "DetectorRowCount": 3}])
def test_what_is_no_geometry_of_astra_is_refused(given):
    with pytest.raises(jsct.InputError, match="proj_geom"):
        jsct.Geometry.from_astra(given)
