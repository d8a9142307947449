"""Simulated scans of packed bags, from exact line integrals of analytic shapes."""

from .bag import SimulatedBag, simulate_bag
from .belt import simulate_belt
from .items import WATER
from .packing import pack_bag
from .presets import preset_geometry, preset_grid
from .shapes import Box, Cylinder, Ellipsoid, Shape
from .tracing import line_integrals, rasterize

__all__ = [
    "WATER",
    "Box",
    "Cylinder",
    "Ellipsoid",
    "Shape",
    "SimulatedBag",
    "line_integrals",
    "pack_bag",
    "preset_geometry",
    "preset_grid",
    "rasterize",
    "simulate_bag",
    "simulate_belt",
]
