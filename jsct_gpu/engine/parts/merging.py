"""The one way to merge the solutions of parts: for slabs or boxes of a scan, and for a bag on a belt."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...devices.discovery import ALL_GPUS
from ...model.grid import Grid
from ...model.result import PassRecord
from ...support import checks
from ..scratch import mosaic
from ..solution import Account, Solution, stretch_of
from ..verdict import worst


class _Share(NamedTuple):
    account: Account
    voxels: int
    squares: float  # of its volume


class Merger:
    """Takes the parts as they come, and keeps only their accounts beside the whole volumes. Parts `on_disk` stay."""

    def __init__(self, grid: Grid, scans: int, *, on_disk: bool = False) -> None:
        self._grid, self._on_disk = grid, on_disk
        self._parts, self._shares = list[Solution](), [list[_Share]() for _ in range(scans)]
        if not on_disk:
            fix = "Use larger voxels, or give scratch, a folder in which to keep it."
            checks.require_host_memory("the volume", 4 * scans * grid.size, fix)
            self._volumes = tuple(np.zeros(grid.shape, np.float32) for _ in range(scans))
            self._reliable = np.ones(grid.shape, bool) if scans > 1 else None

    def add(self, part: Solution) -> None:
        here, there = self._grid.overlap(part.grid)
        if not self._on_disk:
            part = replace(part, volumes=tuple(volume[there] for volume in part.volumes))
            for whole, volume in zip(self._volumes, part.volumes, strict=True):
                whole[here] = volume
            if self._reliable is not None and part.reliable is not None:
                self._reliable[here] = part.reliable[there]
        for shares, account, squares in zip(self._shares, part.accounts, part.sums(), strict=True):
            shares.append(_Share(account, part.volumes[0].size, squares))
        self._parts.append(part if self._on_disk else replace(part, volumes=(), reliable=None))

    def volumes(self) -> tuple[tuple[Any, ...], Any]:
        """As far as they have come, and where they are reliable."""
        if not self._on_disk:
            return self._volumes, self._reliable
        scans, parts = range(len(self._shares)), self._parts
        volumes = (mosaic(self._grid, [(own.grid, own.volumes[n]) for own in parts], np.float32(0)) for n in scans)
        reliable = [(own.grid, own.reliable) for own in parts if own.reliable is not None]
        return tuple(volumes), mosaic(self._grid, reliable, np.True_) if len(scans) > 1 else None

    def solution(self, objectives: Sequence[float] = ()) -> Solution:
        """`objectives` are what each scan's rays add that belong to no part."""
        parts, accounts = self._parts, []
        for shares, rest in zip(self._shares, objectives or [0.0] * len(self._shares), strict=True):
            history = self._history([share for share in shares if share.account.history], rest)
            settings = max((share.account for share in shares), key=lambda own: len(own.history)).settings
            settings = settings | {"passes": len(history), "slabs": len(parts)}
            if len({share.account.settings["device"] for share in shares if share.account.history}) > 1:
                settings["device"] = ALL_GPUS
            fits = (share.account.fit for share in shares)
            fit = max(fits, key=lambda fit: ("warning" in fit, fit.get("misfit", -1)))
            accounts.append(Account(history, settings, fit))
        ran = [part for part in parts if part.passes] or parts
        status, complaint = worst((part.status, part.complaint) for part in ran)
        (low, high), height = stretch_of(self._grid), self._grid.voxel_size[0]
        near = {(a, b) for part in parts for a, b in part.lost or () if a < high + height and b > low - height}
        lost = None if parts[0].lost is None else list(map(list, sorted(near)))
        unmatched = tuple(sorted(ends for part in parts for ends in part.unmatched))
        (volumes, reliable), verdict = self.volumes(), (status, complaint, lost, unmatched)
        return Solution(self._grid, volumes, tuple(accounts), parts[0].energies, *verdict, reliable)

    def _history(self, shares: list[_Share], rest: float) -> list[PassRecord]:
        """A part that has ended changes no more, and takes no more time."""
        history = []
        for done in range(1, max((len(share.account.history) for share in shares), default=0) + 1):
            records = [(share.account.history[:done][-1], share) for share in shares]
            seconds = sum(record.seconds for record, _ in records)
            change = sum(record.change**2 * share.voxels for record, share in records if record.passes == done)
            objectives = [record.objective for record, _ in records if record.objective is not None]
            away = [record.distance**2 * share.squares for record, share in records if record.distance is not None]
            objective = rest + sum(objectives) if objectives else None
            size = sum(share.squares for share in shares) or 1.0
            distance = math.sqrt(sum(away) / size) if len(away) == len(records) else None
            history.append(PassRecord(done, seconds, math.sqrt(change / self._grid.size), objective, distance))
        return history
