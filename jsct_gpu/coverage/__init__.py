"""What part of space a geometry scans, and what it misses."""

from .field import (
    check_sources_outside,
    elevation,
    field_radius,
    nearest_to_axis,
    resolution,
    stays_in_place,
    view_angles,
    view_heights,
    views_of_a_voxel,
    widest_half_width,
)
from .frame import Frame
from .gaps import gaps
from .region import default_grid
from .shadow import window_on

__all__ = [
    "Frame",
    "check_sources_outside",
    "default_grid",
    "elevation",
    "field_radius",
    "gaps",
    "nearest_to_axis",
    "resolution",
    "stays_in_place",
    "view_angles",
    "view_heights",
    "views_of_a_voxel",
    "widest_half_width",
    "window_on",
]
