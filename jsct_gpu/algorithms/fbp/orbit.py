"""What filtered backprojection needs of a geometry: each view's share of the turn, and each ray's of its line."""

import math

import numpy as np

from ...coverage import Frame, elevation, resolution, stays_in_place, view_heights
from ...coverage.field import fan_sides, unit
from ...model.detector import gantry_angles, pixel_size
from ...model.geometry import Geometry, inward_normals, pixel_rays, select_views, triples
from ...model.grid import Grid
from ...support.errors import InputError, warn

_SECTORS = 32  # on a helix
_GAP = 3.5  # usual steps, beyond which directions count as not scanned
_TAPER = math.radians(20)  # over which a short scan's ends fade
_PITCH = 1.1  # beyond 1, rows are extrapolated; up to here by a twentieth of the detector
_HALF_FAN = 1.1  # the longer side over the shorter


def check_orbit(geometry: Geometry) -> None:
    frame, radius = Frame.of(geometry), geometry.detector_radius
    source, center, _, _ = triples(geometry)
    if elevation(geometry) or frame.transposed or frame.origin.any() or not np.array_equal(frame.turn, np.eye(3)):
        reason = "a beam that turns about z in a level plane, since it filters along the detector's rows"
    elif radius and np.abs(np.sum((source - center) * inward_normals(geometry), axis=1) / radius - 1).max() > 0.01:
        reason = "a curved detector to be centred on the source, or its filter would be no convolution"
    elif np.ptp(gantry_angles(geometry)) == 0:
        reason = "views from more than one direction"
    else:
        if (pitch := _pitch(geometry)) > _PITCH:
            warn(
                f"the pitch is {pitch:.2g}, so some directions miss each voxel, and fbp fills those in from the "
                "nearest rows. That streaks: use another algorithm, such as vr-js"
            )
        return
    raise InputError(f"fbp needs {reason}. Use another algorithm, such as vr-js")


def _pitch(geometry: Geometry) -> float:
    turns = np.abs(np.diff(np.unwrap(gantry_angles(geometry), period=360))).sum() / 360
    return float(np.ptp(view_heights(geometry)) / max(turns, 1) / resolution(geometry)[0] / geometry.detector_shape[0])


def sectors(geometry: Geometry) -> list[np.ndarray]:
    if stays_in_place(geometry):
        return [np.arange(geometry.views)]
    numbers = np.floor(gantry_angles(geometry) / 360 * _SECTORS + 1e-3).astype(int) % _SECTORS
    return [np.flatnonzero(numbers == number) for number in np.unique(numbers)]


class Orbit:
    """Only `lit` views count; None stands for all. `bend` is the angle between a curved detector's columns."""

    def __init__(self, geometry: Geometry, lit: np.ndarray | None) -> None:
        self.geometry, self._angles = geometry, np.radians(gantry_angles(geometry)) % (2 * np.pi)
        self.bend = pixel_size(geometry)[1] / (geometry.detector_radius or math.inf)
        self._shorter, longer = fan_sides(geometry)
        self._is_half_fan = longer > _HALF_FAN * self._shorter
        self.missing_columns = math.ceil((longer - self._shorter) / resolution(geometry)[1] * 1.2)  # on the short side
        lit = np.ones(geometry.views, bool) if lit is None else lit
        directions, which, repeats = np.unique(self._angles[lit].round(5), return_inverse=True, return_counts=True)
        gaps = np.diff(directions, append=directions[0] + 2 * np.pi)
        usual, widest = (
            float(np.sum(np.sort(gaps)[:-1] ** 2) / np.sum(np.sort(gaps)[:-1]) if gaps[1:].any() else 0.0),
            int(np.argmax(gaps)),
        )
        self._arc: tuple[float, float] | None = None  # where a short scan starts, and how far it goes
        if gaps[widest] > max(_GAP * usual, math.radians(5)):
            self._arc = directions[widest] + gaps[widest] - usual / 2, 2 * np.pi - gaps[widest] + usual
            gaps[widest] = usual
        self.shares = np.zeros(geometry.views)  # in radians
        self.shares[lit] = ((gaps + np.roll(gaps, 1)) / 2 / repeats)[which]

    def weights(self, views: np.ndarray) -> np.ndarray:
        """Of their rays, before the filter: each one's share of its line, and the fan's and the cone's cosines."""
        some, (rows, columns) = select_views(self.geometry, views), self.geometry.detector_shape
        pixels, rays = (own[:, 0] for own in pixel_rays(some, (rows - 1) / 2, np.arange(columns)))
        places, ways = pixels[..., 0] + 1j * pixels[..., 1], rays[..., 0] + 1j * rays[..., 1]
        ways /= np.abs(ways)
        sideways, angles = (places / ways).imag, self._angles[views, None]
        opposite, cosines = angles + np.pi, np.ones((1, 1, 1))
        if some.beam == "cone":
            sources = (some.vectors[:, 0] + 1j * some.vectors[:, 1])[:, None]
            opposite = opposite + 2 * np.angle(ways / -sources)
            rays = pixel_rays(some, np.arange(rows), np.arange(columns))[1]
            cosines = -np.einsum("vrck,vk->vrc", rays[..., :2], some.vectors[:, :2]) / np.linalg.norm(rays, axis=-1)
        own = self._scanned(angles) * self._seen(sideways, sideways)
        other = self._scanned(opposite) * self._seen(-sideways, sideways)
        return np.asarray((own / np.maximum(own + other, 1e-30))[:, None] * cosines, np.float32)

    def table(self, views: np.ndarray, grid: Grid, margin: int) -> np.ndarray:
        """For `Backend.smear`, on rows with a `margin` of columns to each side."""
        some, (rows, columns) = select_views(self.geometry, views), self.geometry.detector_shape
        (source, center, column, row), parallel = triples(some), some.beam == "parallel"
        onward = unit(source) if parallel else -inward_normals(some)
        to_detector = np.linalg.inv(np.stack([row, unit(column) if self.bend else column, onward], axis=2))
        start = center if parallel else source
        matrix = np.empty((len(views), 3, 4))
        matrix[..., :3] = to_detector * grid.voxel_size[::-1]
        matrix[..., 3] = np.einsum("vij,vj->vi", to_detector, grid.origin[::-1] - start)
        up, across, depth = np.einsum("vij,vj->iv", to_detector, start - center)
        if parallel:
            matrix[:, 2], depth = (0, 0, 0, 1), -np.ones(len(views))
        foot = up + (rows - 1) / 2, across * (not self.bend) + (columns - 1) / 2 + margin
        return np.column_stack([matrix.reshape(-1, 12), *foot, -depth, self.shares[views]]).astype(np.float32)

    def _scanned(self, angles: np.ndarray) -> np.ndarray:
        if self._arc is None:
            return np.ones(angles.shape)
        along = (angles - self._arc[0]) % (2 * np.pi)
        return _fading(np.minimum(along, self._arc[1] - along) / _TAPER)

    def _seen(self, places: np.ndarray, of_columns: np.ndarray) -> np.ndarray:
        """A half fan fades out over the part that is seen from both sides."""
        if not self._is_half_fan:
            return np.ones(places.shape)
        toward_the_long_side = np.sign(of_columns[:, :1] + of_columns[:, -1:])
        return _fading((places * toward_the_long_side / self._shorter + 1) / 2)


def _fading(share: np.ndarray) -> np.ndarray:
    return np.sin(np.pi / 2 * np.clip(share, 0, 1)) ** 2
