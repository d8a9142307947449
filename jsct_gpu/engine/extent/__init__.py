"""The grid that a job works on: padded where the object reaches out, and trimmed where it is air."""

from .margins import Extent
from .padding import find_extent, find_gaps, padded_extent, row_heights
from .trimming import air_to_trim

__all__ = ["Extent", "air_to_trim", "find_extent", "find_gaps", "padded_extent", "row_heights"]
