"""Scans in, volumes out."""

from .preparation.loading import load_geometry, load_scan
from .readers.result_hdf5 import load_maps, load_result
from .writers.results import check_result_output, save_maps, save_result
from .writers.scan_hdf5 import save_scan

__all__ = [
    "check_result_output",
    "load_geometry",
    "load_maps",
    "load_result",
    "load_scan",
    "save_maps",
    "save_result",
    "save_scan",
]
