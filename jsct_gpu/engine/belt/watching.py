"""From sources that are still being written, one for each energy, to the bags in a folder and its ledger."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from threading import RLock
from typing import Any

from ...coverage import field_radius, view_heights
from ...files.text import printable
from ...model.geometry import Geometry
from ...model.grid import Grid
from ...preparation.following import Arrival, Follower, Patience, Source, Witness, follow
from ...support.errors import InputError
from ..parts.cutting import detector_height
from .bags import Bag, Bags
from .conveyor import Conveyor
from .empty_belt import EmptyBelt
from .encoder import Encoder
from .lanes import Lane
from .ledger import Ledger, clear, load_conveyors, remove_bag, save_conveyors
from .slicing import Finished, Passage
from .streaming import Belt, Manner
from .tally import Tally
from .views import Loss, Views

_log = logging.getLogger("jsct_gpu")
_BEHIND, _CAUGHT_UP = 8.0, 2.0  # detector heights of belt whose views are unread


@dataclass(frozen=True, kw_only=True)
class Job:
    sources: Sequence[Source]
    patience: Patience
    folder: Path
    choose_grid: Callable[[Geometry], Grid]
    options: dict[str, Any]
    gap: float
    threshold: float
    conveyors: Sequence[Conveyor]  # none, or one for each source
    extension: str
    save: Callable[[Any, Path], None]  # a Result or Maps
    tell: Callable[[dict[str, Any], Any], None]  # an event, and the bag if it has one


class _Reader:
    def __init__(self, follower: Follower, lane: Lane) -> None:
        self.follower, self.lane, self._arrivals = follower, lane, iter(follower)
        self.arrived, self.step = lane.arrived, 0.0  # the last in millimetres from view to view

    @property
    def travel(self) -> float:
        """With the views that have not yet come out of its lane."""
        return self.lane.encoder.travel + (self.arrived - self.lane.encoder.views) * self.step

    def next(self) -> Views | None:
        arrival: Arrival | None = next(self._arrivals, None)
        if arrival is None:
            return None
        self.arrived += arrival.views
        if arrival.scan and arrival.views > 2:
            z = view_heights(arrival.scan.geometry)
            self.step = float(sorted(abs(z[1:] - z[:-1]))[len(z) // 2 - 1]) or self.step
        if arrival.is_late:
            return Views(None, 0, losses=[Loss(arrival.reason, self.arrived)])
        return Views(arrival.scan, arrival.views, arrival.reason, arrival.witness)


class Watch:
    """With several workers the sources are read on another thread, so a lock guards the ledger and the tallies."""

    def __init__(self, job: Job, ledger: Ledger) -> None:
        self._job, self._ledger, self._lock = job, ledger, RLock()
        self._is_new = not ledger.starts
        ledger.starts = ledger.starts or [{} for _ in job.sources]
        self._conveyors: list[Conveyor | None] = [None] * len(job.sources)
        if not self._is_new:
            self._conveyors = load_conveyors(job.folder, len(job.sources))
        known = [kept or given for kept, given in zip(self._conveyors, job.conveyors or self._conveyors, strict=True)]
        self._readers = list(map(self._reader, job.sources, ledger.starts, known))
        self._is_behind, self._z = False, 0.0  # the last of the latest view
        self._finished_z: float | None = None

    @property
    def ended(self) -> bool:
        return all(reader.follower.ended for reader in self._readers)

    def run(self) -> None:
        job, ledger = self._job, self._ledger
        if (firsts := self._firsts()) is None:
            return
        geometries = [own[-1].scan.geometry for own in firsts if own[-1].scan]
        self._grid = grid = job.choose_grid(geometries[0])
        self._height = max(detector_height(own, grid) for own in geometries)
        self._tallies = [
            Tally(grid, self._height, job.threshold * 2 * field_radius(own), start)
            for own, start in zip(geometries, ledger.starts, strict=True)
        ]
        options = job.options
        if ledger.calibrations:
            options = options | {"calibrate": ledger.calibrations if firsts[1:] else ledger.calibrations[0]}
        manner = Manner(
            whole_bags=True,
            gap=job.gap,
            lanes=[reader.lane for reader in self._readers],
            finished=Finished(ledger.direction, ledger.started_at, ledger.finished_to, ledger.chosen),
            note=self._note,
            has_ended=lambda: self.ended,
        )
        self._belt, bags = (
            Belt(grid, options, manner),
            Bags(grid, job.gap, job.threshold, within_a_bag=ledger.within_a_bag),
        )
        if self._is_new:
            clear(job.folder)
            ledger.save(job.folder)
        latest: Passage | None = None
        for passage in self._belt.slabs(self._pieces(firsts)):
            with self._lock:
                if ledger.finished_to is not None and not ledger.direction:  # an older ledger lists no bags
                    behind = ledger.finished_to - round(_BEHIND * self._height), ledger.finished_to
                    ledger.latest_bags = [sorted(place * passage.direction for place in behind)]
                if latest and latest.direction != passage.direction:
                    for bag in bags.turn():
                        self._finish(bag, latest)
                for bag in bags.add(latest := passage):
                    self._finish(bag, passage)
                self._finished_z = self._z_of(passage.places[-1] * passage.direction)
                lag = self._lag()
                _log.info("finished to z = %.0f mm; lag: %.0f mm, and %d views unread", self._finished_z, *lag.values())
                if not (bags.is_open or passage.is_last):
                    self._advance(passage, bags.finished_to)
        self._end(bags, latest)

    def _reader(self, source: Source, start: dict[str, Any], conveyor: Conveyor | None) -> _Reader:
        witnesses = [Witness(*own) for own in (start.get("darkest", [0, None])[1], start.get("witness")) if own]
        position = witnesses[-1].position if "witness" in start else start.get("position")
        arrived = sum(start.get("settled", {}).values())
        encoder = Encoder(start.get("encoder"), self._ledger.direction, arrived, self._ledger.finished_mm)
        lane = Lane(EmptyBelt(conveyor, start.get("air", 0.0), prompt=False), encoder, arrived)
        return _Reader(follow(source, self._job.patience, position, witnesses), lane)

    def _firsts(self) -> list[list[Views]] | None:
        """Of each source, up to the first views that can be used. None if a stream that goes on finds nothing new."""
        firsts: list[list[Views]] = []
        for reader in self._readers:
            firsts.append(own := list[Views]())
            while not (own and own[-1].scan):
                if (views := reader.next()) is not None:
                    own.append(views)
                elif self._ledger.bags and not own:
                    return None
                else:
                    cause = f"; {own[0].reason}" if own else ". Check the path, or give a longer --wait"
                    raise InputError(f"no views came from {printable(reader.follower.source.path)}{cause}")
        return firsts

    def _pieces(self, firsts: list[list[Views]]) -> Iterator[Sequence[Views | None]]:
        """Always from the source that has come least far, since their pieces need not be equally long."""
        for reader, own in zip(self._readers, firsts, strict=True):
            for lost in own[:-1]:
                reader.lane.put_before(lost)
        yield [own.pop() for own in firsts]
        running = list(self._readers)
        while running:
            behind = min(running, key=lambda reader: reader.travel)
            if (views := behind.next()) is None:  # silence ends all
                running = [reader for reader in running if reader is not behind and behind.follower.ended]
            else:
                self._watch_the_backlog()
                yield [views if reader is behind else None for reader in self._readers]

    def _note(self, scan: int, views: Views) -> None:
        with self._lock:
            self._tallies[scan].add(views)
            if views.scan is not None and not scan:
                self._z = float(view_heights(views.scan.geometry)[-1])
            if self._report(scan, views.losses):
                self._save()

    def _report(self, scan: int, losses: list[Loss]) -> bool:
        """Says whether any is news."""
        before = self._ledger.losses
        for loss in losses:
            entry = {"scan": scan, "view": loss.view, "views": loss.views, "reason": loss.reason}
            if self._ledger.note_loss(entry := entry | {"z_mm": loss.z and sorted(loss.z)}):
                source = str(self._job.sources[scan].path)
                self._job.tell({"event": "loss", "source": source} | entry | self._lag(), None)
        return self._ledger.losses > before

    def _finish(self, bag: Bag, passage: Passage) -> None:
        self._write(bag, f"bag-{self._ledger.bags + 1:04}.{self._job.extension}")
        self._ledger.note_bag(bag.slices, complete=not bag.faults)
        self._ledger.unfinished = None
        self._advance(passage, bag.last, within_a_bag=bag.goes_on)

    def _write(self, bag: Bag, name: str) -> None:
        job, ledger, made = self._job, self._ledger, self._belt.presented(bag.solution)
        job.save(made, job.folder / name)
        self._remove_unfinished(but=name)
        ends = [self._z_of(number) for number in (bag.slices[0], bag.slices[-1])]
        self._finished_z = min(ends, key=lambda z: abs(z - self._z))
        seconds = min(map(self._tallies[0].seconds_since, (bag.slices[0], bag.slices[-1])), key=lambda own: own or 1e30)
        event = {"event": "bag", "number": ledger.bags + 1, "file": str(job.folder / name), "z_mm": ends}
        event |= {"complete": not bag.faults, "faults": bag.faults, "lost": bag.solution.lost}
        job.tell(event | self._lag() | {"lag_seconds": round(seconds, 3)}, made)

    def _remove_unfinished(self, but: str | None) -> None:
        """By its name, since a run may have been killed before its ledger knew of it."""
        for ending in ("", "-incomplete"):
            if (name := f"bag-{self._ledger.bags + 1:04}{ending}.{self._job.extension}") != but:
                remove_bag(self._job.folder, name)

    def _advance(self, passage: Passage, last: int, *, within_a_bag: bool = False) -> None:
        ledger = self._ledger
        ledger.direction, ledger.started_at, ledger.finished_to = passage.direction, passage.first, last
        ledger.within_a_bag, ledger.finished_mm = within_a_bag, self._z_of(last * passage.direction)
        for scan, tally in enumerate(self._tallies):
            self._report(scan, tally.settle(last, passage.direction, ledger.latest_bags))
        self._save()

    def _save(self, views: list[dict[str, int]] | None = None) -> None:
        job, ledger, each = self._job, self._ledger, list(zip(self._tallies, self._readers, strict=True))
        conveyors = [own.conveyor if (own := reader.lane.empty_belt) else None for reader in self._readers]
        if conveyors != self._conveyors:
            save_conveyors(job.folder, conveyors)
            self._conveyors = conveyors
        if job.options.get("calibrate") is True and all(found := self._belt.calibrations):
            ledger.calibrations = ledger.calibrations or [each.as_settings() for each in found if each]
        ledger.starts = [tally.start for tally in self._tallies]
        ledger.views = views or [tally.account(reader.arrived) for tally, reader in each]
        ledger.save(job.folder)

    def _end(self, bags: Bags, latest: Passage | None) -> None:
        """A bag within which the views end is written, but not counted: they may still go on."""
        ledger, name = self._ledger, None
        if latest and bags.is_open and self.ended and not bags.is_unfinished:
            self._finish(bags.close(), latest)
        written = list(ledger.latest_bags)
        if bags.is_open:
            bag, name = bags.close(cut=True), f"bag-{ledger.bags + 1:04}{'-incomplete' * (not self.ended)}"
            self._write(bag, name := f"{name}.{self._job.extension}")
            written.append([bag.slices[0], bag.slices[-1]])
        elif ledger.unfinished:
            self._remove_unfinished(but=None)
        ledger.unfinished, views = name, []
        for scan, (tally, reader) in enumerate(zip(self._tallies, self._readers, strict=True)):
            account, losses = tally.final(reader.arrived, written, ended=self.ended)
            unread = reader.follower.waiting
            views.append(account | {name: account[name] + unread for name in ("arrived", "waiting")})
            self._report(scan, losses)
        self._save(views)

    def _z_of(self, number: int) -> float:
        return float(self._grid.origin[0] + number * self._grid.voxel_size[0])

    def _lag(self) -> dict[str, Any]:
        """From the latest view that has arrived to the latest slice that is finished."""
        lead = self._readers[0]
        ahead = (lead.follower.waiting + lead.arrived - lead.lane.encoder.views) * lead.step
        within = 0.0 if self._finished_z is None else abs(self._z - self._finished_z)
        return {"lag_mm": round(within + ahead, 1), "unread_views": lead.follower.waiting}

    def _watch_the_backlog(self) -> None:
        """What is unread stays in the source, so a stream that falls behind takes no more memory."""
        lead = self._readers[0]
        unread = lead.follower.waiting * lead.step / (self._height * self._grid.voxel_size[0])
        if unread < _CAUGHT_UP if self._is_behind else unread > _BEHIND and lead.follower.is_live:
            self._is_behind = not self._is_behind
            with self._lock:
                self._job.tell({"event": "behind" if self._is_behind else "caught up"} | self._lag(), None)
