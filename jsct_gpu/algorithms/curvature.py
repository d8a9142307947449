"""The likelihood's curvature for each voxel, from a split of the rays that follows the image."""

from ..devices.backend import Array, Weighing
from .problem import Problem

_LEAST_SHARE = 0.25  # of the typical attenuation, or air would take no steps
_MOST_SHARE = 24.0  # likewise, or metal would take all of its rays
_NEIGHBOR_WEIGHT = 1 / 12  # so that a voxel and its six neighbours count half each


def find_curvature(
    problem: Problem, image: Array, curvature: Array, u: Array, spare: Array, *, whole: Array | None = None
) -> None:
    """Jensen's split of each ray in proportion to a volume u gives H^T (d H u) / u: long steps in dense voxels.

    Every subset stands for all the data, so each voxel takes the largest of their curvatures. `whole` takes that of
    the data themselves, and may be `image`. Overwrites `u`, and leaves the zeros in `spare`.
    """
    backend, xp = problem.backend, problem.backend.xp
    xp.multiply(image, 1 / problem.ray_model.typical.attenuation, out=u)
    curvature[...] = u
    backend.add_roughness_product(u, curvature, -_NEIGHBOR_WEIGHT, 6)
    xp.maximum(u, curvature, out=u)  # fills the holes that noise leaves, and keeps thin walls
    xp.clip(u, _LEAST_SHARE, _MOST_SHARE, out=u)
    curvature.fill(0)
    if whole is not None:
        whole.fill(0)
    for _, blocks in problem.subsets(range(problem.subset_count)):
        for block in blocks:
            block.projector.forward(u, block.rays)
            backend.weigh(block.rays, block.data, problem.least_count, Weighing.CURVATURE)
            block.projector.back(block.rays, spare)
        xp.maximum(curvature, spare, out=curvature)
        if whole is not None:
            whole += spare
        spare.fill(0)
    curvature *= problem.subset_count
    curvature /= u
    if whole is not None:
        whole /= u
