"""What the kernels over rays need to know of the likelihood. docs/method.md derives it; kernels/beer.cuh repeats it.

A ray with counts d, expected counts q and a model variance v has the residual

    (q - d) / (1 + v (SHARE q + (1 - SHARE) d))

which for v = 0 is the paper's, and for a large v that of weighted least squares. Each ray has a v of its own, and the
device has no room for another array. So once the counts are prefiltered, the lowest byte of each float32 holds that
ray's extra error n, for v = variance (1 + (n / ERROR_LEVELS)^2). The other bits keep the count to 2e-5.
"""

from typing import NamedTuple

import numpy as np

SHARE = 0.15  # above 0, it bounds the pull of a ray that expects far too much; small, the weights stay the data's
ERROR_LEVELS = 32
ERROR_BITS = 0xFF


class Likelihood(NamedTuple):
    variance: float = 0.0  # of the model on a ray with no extra error, over that of one count; 0 for the paper's
    photon: float = 0.0  # in counts
    temper: float = 1.0  # q = blank * exp(-temper * l), and the prefiltered counts match that

    def steepest(self, brightest: float) -> float:
        """A bound on any ray's curvature, given the largest blank."""
        if not self.variance:
            return brightest
        return self.temper * min(brightest, 1 / (4 * self.variance * SHARE * (1 - SHARE)))


PLAIN = Likelihood()


class Prefilter(NamedTuple):
    """How counts are blurred to what voxels can represent, and which rays get an extra error."""

    across_rows: np.ndarray  # the weights of the neighbours 1, 2, ... rows away on each side
    across_columns: np.ndarray
    floor: float  # added to transmissions, so that starved rays are averaged as counts and others as logarithms
    error_slope: float  # for a unit step of the line integral to a neighbouring row
    most_error: float
    partial_volume: float  # a pixel's mean intensity hides about s^2 / (24 + 2 s) of a step s; this share is restored


class RampFilter(NamedTuple):
    """A row's line integrals p, times `cosines`, become `taps * p + p[0] * before + p[-1] * after`."""

    taps: np.ndarray  # for the distances 0 to columns - 1
    before: np.ndarray
    after: np.ndarray
    darkest: float  # transmission


class Beam(NamedTuple):
    """A ray with the line integral l, of which m is heavy, passes `sum(weights * exp(-curves[0] l - curves[1] m))`."""

    weights: np.ndarray  # (energy, column)
    curves: np.ndarray  # (2, energy)
    floor: float  # added to counts before their ratio is taken; it bounds the correction of a starved ray
    photon: float
    # With coupled scans, m depends on l by about this. Behind steel a ray then answers to l far more than to more of
    # the same mixture, and a correction by the mixture's slope would swing from one update to the next.
    own_share: float = float("nan")
