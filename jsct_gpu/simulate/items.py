"""Things that people pack. Each is a list of shapes about the origin, at life size, the outermost first."""

from collections.abc import Callable

import numpy as np

from .shapes import Box, Cylinder, Ellipsoid, Shape

# Attenuation in 1/mm. Steel stands for the light alloys and hollow parts of real goods, not for solid iron.
WATER = 0.02
PLASTIC = 0.024
GLASS = 0.045
ALUMINIUM = 0.06
STEEL = 0.2
FINE_SIZES = (0.5, 1, 2, 3)

Item = Callable[[np.random.Generator], list[Shape]]


def laptop(rng: np.random.Generator) -> list[Shape]:
    length, width = rng.uniform(240, 280), rng.uniform(170, 195)
    cell = (length / 4.2, 16, width / 3.2)
    return [
        Box(0, (length, 32, width), PLASTIC, name="laptop case"),
        Box((0, -3, 0), (length - 10, 18, width - 10), 0.003, name="laptop interior"),
        Box((0, 11, 0), (length - 16, 5, width - 16), GLASS, name="laptop screen"),
        Box((0, -6, -width / 5), (length - 30, 4, width / 2.2), 0.04, name="laptop board"),
        Cylinder((length / 4, -1, -width / 5), (8, 50, 50), 0.03, rotation=_UPRIGHT, name="laptop fan"),
        *(Box((k * length / 3.7, -3, width / 4), cell, 0.05, name="laptop battery") for k in (-1, 0, 1)),
    ]


def bottle(rng: np.random.Generator) -> list[Shape]:
    length, width = rng.uniform(130, 190), rng.uniform(58, 84)
    wall = GLASS if rng.random() < 0.5 else PLASTIC
    contents, attenuation = (("water", WATER), ("oil", 0.0175), ("syrup", 0.026))[rng.integers(3)]
    filled = rng.uniform(0.7, 0.9) * (length - 9)
    return [
        Cylinder(0, (length, width, width), wall, name="bottle"),
        Cylinder((length / 2 + 16, 0, 0), (36, 26, 26), wall, name="bottle neck"),
        Cylinder((length / 2 + 11, 0, 0), (36, 17, 17), 0, name="air"),
        Cylinder(0, (length - 9, width - 9, width - 9), 0, name="air"),
        Cylinder(((filled - length + 9) / 2, 0, 0), (filled, width - 9, width - 9), attenuation, name=contents),
    ]


def book(rng: np.random.Generator) -> list[Shape]:
    length, depth, width = rng.uniform((150, 28, 100), (190, 45, 125))
    return [
        Box(0, (length, depth, width), 0.022, name="book cover"),
        Box((0, 0, 2), (length, depth - 7, width - 4), 0.015, name="book"),
    ]


def shoe(rng: np.random.Generator) -> list[Shape]:
    length = rng.uniform(190, 230)
    return [
        Ellipsoid(0, (length, 76, 84), 0.016, name="shoe"),
        Ellipsoid(0, (length - 12, 66, 74), 0.001, name="shoe lining"),
        Cylinder((-length / 5, 26, 0), (26, 50, 70), 0.001, rotation=_UPRIGHT, name="shoe lining"),
        Cylinder((0, -28, 0), (18, 80, length), 0.027, rotation=_UPRIGHT, name="sole"),
    ]


def wash_bag(rng: np.random.Generator) -> list[Shape]:
    tubes = [
        Cylinder((0, y, x), (rng.uniform(80, 115), 28, 28), rng.uniform(0.017, 0.034), name="toiletry")
        for y in (-16, 16)
        for x in (-32, 0, 32)
    ]
    return [Box(0, (130, 74, 106), 0.012, name="wash bag"), Box(0, (123, 67, 99), 0, name="air"), *tubes]


def fruit(rng: np.random.Generator) -> list[Shape]:
    size = rng.uniform(58, 76, 3)
    return [Ellipsoid(0, size, 0.017, name="fruit"), Ellipsoid(0, size * (0.45, 0.3, 0.3), 0.022, name="fruit stone")]


def soap(rng: np.random.Generator) -> list[Shape]:
    return [Box(0, rng.uniform((65, 26, 42), (85, 36, 56)), rng.uniform(0.019, 0.023), name="soap")]


def can(rng: np.random.Generator) -> list[Shape]:
    length = rng.uniform(95, 125)
    return [
        Cylinder(0, (length, 56, 56), ALUMINIUM, name="can"),
        Cylinder(0, (length - 5, 52, 52), 0.021, name="drink"),
    ]


def knife(rng: np.random.Generator) -> list[Shape]:
    blade = rng.uniform(80, 110)
    return [
        Box((blade / 2, 0, 0), (blade, 3, 20), STEEL, name="knife blade"),
        Cylinder((-40, 0, 0), (80, 16, 24), PLASTIC, name="knife handle"),
    ]


def padlock(rng: np.random.Generator) -> list[Shape]:
    width = rng.uniform(28, 36)
    return [
        Cylinder((14, 0, 0), (6, width, width), STEEL, rotation=_UPRIGHT, name="padlock shackle"),
        Cylinder((14, 0, 0), (6, width - 11, width - 11), 0, rotation=_UPRIGHT, name="air"),
        Box(0, (26, 15, width), STEEL, name="padlock"),
    ]


def batteries(rng: np.random.Generator) -> list[Shape]:
    attenuation = rng.uniform(0.09, 0.13)
    return [Cylinder((0, 0, x), (50, 14, 14), attenuation, name="battery") for x in (-17, 0, 17)]


def fine_features(voxel: float) -> list[list[Shape]]:
    """Three blocks of plastic, with sheets, wires and pores of FINE_SIZES voxels. The wires are aluminium."""
    places = [((0, 0, (n - 1.5) * 7 * voxel), size * voxel) for n, size in enumerate(FINE_SIZES)]
    kinds: list[list[Shape]] = [
        [Box(at, (10 * voxel, 7 * voxel, size), 1.3 * PLASTIC, name="sheet") for at, size in places],
        [Cylinder(at, (10 * voxel, size, size), ALUMINIUM, name="wire") for at, size in places],
        [Box(at, size, 0.7 * PLASTIC, name="pore") for at, size in places],
    ]
    return [[Box(0, np.multiply((16, 12, 32), voxel), PLASTIC, name="block"), *features] for features in kinds]


_UPRIGHT = np.roll(np.eye(3), 1, axis=0)  # turns a shape's own (z, y, x) to (y, x, z)
EVERYDAY: tuple[Item, ...] = (
    bottle,
    bottle,
    bottle,
    wash_bag,
    shoe,
    book,
    shoe,
    bottle,
    fruit,
    fruit,
    soap,
    fruit,
    soap,
)
METAL: tuple[Item, ...] = (padlock, can, knife, batteries)
