"""Overlapping slabs: for a belt that is still moving, a volume too large for its device, and several devices."""

from .belt import stream

__all__ = ["stream"]
