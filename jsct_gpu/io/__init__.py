"""Scans in, volumes out."""

from .exchange import save_scan
from .result_hdf5 import load_result
from .results import check_result_output, save_result
from .scans import load_scan

__all__ = ["check_result_output", "load_result", "load_scan", "save_result", "save_scan"]
