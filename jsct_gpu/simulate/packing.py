"""Builds a suitcase to fit a grid, and packs it at random."""

import itertools
from collections.abc import Iterator

import numpy as np

from ..model.grid import Grid
from ..support import checks
from ..support.errors import InputError
from . import items
from .items import ALUMINIUM, PLASTIC, STEEL
from .shapes import Box, Cylinder, Ellipsoid, Shape, reach

_FILL = np.array([0.8, 0.86, 0.88])  # of the grid; a helix scans its first and last half turn poorly
_LIFE_SIZE = 400.0  # the bag is packed as if it had the volume of a cube with this edge, then scaled
_SKIN, _WALL, _WHEEL, _GRIP = 2.5, 6.0, 40.0, 24.0
_METAL_ITEMS, _MOST_METAL = 6, 20
_ALONG_X = np.roll(np.eye(3), -1, axis=0)  # turns a shape's own (z, y, x) to (x, z, y)


def pack_bag(
    grid: Grid, *, seed: int = 0, metal: float = 1.0, metal_case: bool = False, fine_features: bool = False
) -> list[Shape]:
    """A suitcase with clothing, bottles, a laptop and metal, scaled to lie inside `grid` with air around it.

    `metal` scales the number of metal items; at 0 the suitcase's own fittings are plastic too. A grid that is
    thinner than a quarter of its longest edge, such as a single slice, cuts through the middle of the bag.
    `fine_features` adds blocks that hold sheets, wires and pores of 0.5, 1, 2 and 3 voxels.
    """
    extent = np.multiply(checks.instance("grid", grid, Grid).shape, grid.voxel_size)
    rng = np.random.default_rng(checks.whole("seed", seed, 0))
    if checks.non_negative("metal", metal) > _MOST_METAL:
        raise InputError(f"metal is {metal:g}; expected 0 to {_MOST_METAL}, where 1 is an ordinary bag")
    outline = np.maximum(extent, extent.max() / 4) * _FILL * rng.uniform(0.95, 1, 3)
    scale = np.cbrt(outline.prod()) / _LIFE_SIZE
    size = outline / scale - (0, 0, 2 * _GRIP)
    room = size / 2 - _WALL - 2

    shapes = [*_shell(size, checks.flag("metal_case", metal_case)), *_clothing(room, rng), *_fittings(size, metal > 0)]
    packer = _Packer(room, rng)
    metal_items = list(itertools.islice(itertools.cycle(items.METAL), int(np.ceil(_METAL_ITEMS * metal))))
    if checks.flag("fine_features", fine_features):  # first, so that they need not shrink to fit
        for block in items.fine_features(max(grid.voxel_size) / scale):
            shapes += packer.place(block, on_plane=(0,))
    shapes += packer.place(items.laptop(rng), on_plane=(0, 2), flat=True)
    for count, item in enumerate([*items.EVERYDAY, *metal_items]):
        # Most items lie on a central plane, so that the three central slices show a fair sample.
        shapes += packer.place(item(rng), on_plane=((0,), (1,), (2,), (1,), (0,), ())[count % 6])
    return _numbered([_moved(shape, np.eye(3), np.array(grid.center), scale) for shape in shapes])


class _Packer:
    """Finds room for rigid items, so that none cuts into another. Clothing gives way to them."""

    def __init__(self, room: np.ndarray, rng: np.random.Generator) -> None:
        self.rng = rng
        self.low, self.high = -room + (0, 16, 8), room - (0, 4, 4)  # clear of the tubes, wheels and rounded edges
        self.taken = np.empty((0, 2, 3))

    def place(self, parts: list[Shape], on_plane: tuple[int, ...], flat: bool = False) -> list[Shape]:
        """The item turned and moved to a free spot, and shrunk until there is one."""
        for attempt in itertools.count():
            rotation, scale = self._rotation(flat), 0.985**attempt
            turned = [_moved(part, rotation, np.zeros(3), scale) for part in parts]
            low = np.min([part.center - reach(part) for part in turned], axis=0)
            high = np.max([part.center + reach(part) for part in turned], axis=0)
            first, last = self.low - low, self.high - high
            if np.any(first > last):
                continue
            spots = self.rng.uniform(first, last, (200, 3))
            for axis in on_plane if attempt < 24 else ():
                spots[:, axis] = np.clip(self.rng.uniform(-4, 4, len(spots)), first[axis], last[axis])
            apart = (spots[:, None] + low >= self.taken[:, 1]) | (spots[:, None] + high <= self.taken[:, 0])
            if (free := apart.any(axis=2).all(axis=1)).any():
                break
        spot = spots[np.argmax(free)]
        self.taken = np.append(self.taken, [[spot + low, spot + high]], axis=0)
        return [_moved(part, np.eye(3), spot, 1) for part in turned]

    def _rotation(self, flat: bool) -> np.ndarray:
        """Roughly square to the case, as packed things are."""
        tilt = _turn(0, self.rng.normal(0, 0.1)) @ _turn(2, self.rng.normal(0, 0.05))
        heading = _turn(1, self.rng.integers(4) * np.pi / 2 + self.rng.normal(0, 0.12))
        on_edge = not flat and self.rng.random() < 0.35
        return tilt @ _turn(0, on_edge * np.pi / 2) @ heading


def _shell(size: np.ndarray, metal: bool) -> Iterator[Shape]:
    """A hollow box, rounded along its four edges in z."""
    skin = [(0.0, ALUMINIUM, "metal case")] * metal
    for inset, attenuation, name in (*skin, (_SKIN * metal, PLASTIC, "shell"), (_WALL, 0, "air")):
        radius, (length, height, width) = 26 - inset, size - 2 * inset
        yield Box(0, (length, height - 2 * radius, width), attenuation, name=name)
        yield Box(0, (length, height, width - 2 * radius), attenuation, name=name)
        for y, x in itertools.product((-1, 1), repeat=2):
            corner = (0, y * (height / 2 - radius), x * (width / 2 - radius))
            yield Cylinder(corner, (length, 2 * radius, 2 * radius), attenuation, name=name)


def _fittings(size: np.ndarray, metal: bool) -> Iterator[Shape]:
    """The frame, the tubes of the towing handle, the wheels on one side and the grip on the other."""
    length, height, width = size
    light, hard = (ALUMINIUM, STEEL) if metal else (0.03, 0.03)
    for side in (-1, 1):
        yield Box((0, height / 5, side * (width / 2 - 3)), (length, 10, 6), light, name="frame")
        yield Box((side * (length / 2 - 3), height / 5, 0), (6, 10, width), light, name="frame")
        tube = (0, _WALL + 9 - height / 2, side * width / 6)
        yield Cylinder(tube, (length - 2 * _WALL, 17, 17), light, name="handle tube")
        yield Cylinder(tube, (length - 2 * _WALL, 11, 11), 0, name="air")
        for z in (0, length / 2 - _WHEEL, _WHEEL - length / 2):
            hub = (z, side * (height / 2 - 26 - _WHEEL / 2), (_WHEEL - width) / 2 - _GRIP)
            yield Cylinder(hub, (22, _WHEEL, _WHEEL), 0.028, name="wheel")
            yield Cylinder(hub, (26, 7, 7), hard, name="axle")
        post = (side * length / 6, 0, (width + _GRIP) / 2 - 3)
        yield Cylinder(post, (_GRIP - 2, 14, 14), PLASTIC, rotation=_ALONG_X, name="grip post")
    yield Cylinder((0, 0, width / 2 + _GRIP - 6), (length / 3 + 14, 24, 12), PLASTIC, name="grip")


def _clothing(room: np.ndarray, rng: np.random.Generator) -> Iterator[Shape]:
    """Stacks of folded garments, with rolled and bundled ones pressed in among them."""
    half = room - (0, 4, 4)  # clear of the rounded edges
    seam = rng.uniform(0.15, 0.4) * rng.choice((-1, 1))
    for left, right in ((-1, seam), (seam, 1)):
        layers = np.linspace(-half[1], half[1], rng.integers(6, 9))
        for bottom, top in itertools.pairwise(layers):
            size = np.array([2 * half[0], top - bottom, (right - left) * half[2]]) * rng.uniform(0.86, 0.98, 3)
            center = (0, (bottom + top) / 2, (left + right) / 2 * half[2])
            yield Box(center, size, rng.uniform(0.002, 0.0055), name="folded clothing")
    for count in range(8):
        size = np.minimum(rng.uniform((150, 70, 80), (260, 110, 140)), 1.5 * half)
        center = rng.uniform(-1, 1, 3) * (half - size / 2)
        if count % 2:
            yield Ellipsoid(center, size, rng.uniform(0.004, 0.007), name="bundled clothing")
        else:
            for turn, attenuation in enumerate((0.007, 0.003, 0.007, 0.003)):
                yield Cylinder(center, size * (1, 1 - turn / 4, 1 - turn / 4), attenuation, name="rolled clothing")


def _turn(axis: int, angle: float) -> np.ndarray:
    cos, sin = np.cos(angle), np.sin(angle)
    return np.roll([[1, 0, 0], [0, cos, -sin], [0, sin, cos]], (axis, axis), axis=(0, 1))


def _moved(shape: Shape, rotation: np.ndarray, shift: np.ndarray, scale: float) -> Shape:
    center, turned = scale * rotation @ shape.center + shift, rotation @ shape.rotation
    return type(shape)(center, scale * shape.size, shape.attenuation, rotation=turned, name=shape.name)


def _numbered(shapes: list[Shape]) -> list[Shape]:
    """Makes the names unique."""
    names = [shape.name for shape in shapes]
    for index, (shape, name) in enumerate(zip(shapes, names, strict=True)):
        if names.count(name) > 1:
            shape.name = f"{name} {names[: index + 1].count(name)}"
    return shapes
