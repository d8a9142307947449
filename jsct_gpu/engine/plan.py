"""Every setting of a run, checked and resolved once. A plan is plain data: it holds no rays and no device."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ..algorithms.priors import Prior
from ..algorithms.priors.edge_preserving import EdgePreserving
from ..algorithms.subsets import checked_subsets
from ..coverage import default_grid
from ..devices.likelihood import Beam
from ..devices.rays import Measurements
from ..model.beam.spectrum import voltage_of
from ..model.catalog import FBP
from ..model.grid import Grid
from ..model.options import Options
from ..model.penalty import Penalty
from ..model.scan import ScanData
from ..physics.gains import Gains, find_gains, joined_gains, with_gains
from ..physics.hardening import Basis, Ramp, beam_of
from ..physics.model_error import RayModel, choose_ray_model
from ..preparation.stored import StoredScan, sample_of
from ..support import checks
from ..support.errors import InputError
from . import defaults
from .energies import Energies
from .settings import resumed

_log = logging.getLogger("jsct_gpu")


@dataclass(frozen=True, eq=False)
class Channel:
    """What holds for one scan. `options` has every value chosen but the device and the projector, which may be auto."""

    options: Options
    ray_model: RayModel
    prior: Prior
    gains: Gains | None
    beam: Beam | None  # with a spectrum or a background
    ramps: tuple[Ramp, ...]  # that give the volume's heavy part
    start_scale: float  # of an initial volume that all scans share
    kvp: float | None  # the highest energy of the scan's spectrum
    leads: bool = True  # of several, the hardest beam alone tells how far edges are to be trusted


@dataclass(frozen=True, eq=False)
class Plan:
    grid: Grid
    channels: tuple[Channel, ...]
    energies: Energies | None  # with several scans
    open_ended: bool  # the caller gave no number of passes

    @property
    def options(self) -> Options:
        """For what all scans share."""
        return self.channels[0].options

    @property
    def most_passes(self) -> int:
        return self.options.passes or 0

    @property
    def may_converge(self) -> bool:
        return self.open_ended or self.options.tolerance is not None

    def with_options(self, **changes: Any) -> "Plan":
        return replace(self, channels=tuple(replace(c, options=replace(c.options, **changes)) for c in self.channels))


def make_plan(
    scans: Sequence[ScanData],
    grid: Grid | None,
    arguments: Sequence[Mapping[str, Any]],
    recorded: Sequence[Mapping[str, Any]] = (),
) -> Plan:
    """`arguments` are for each scan. So are the `recorded` settings of a checkpoint or a ledger, if there is one."""
    recorded, asked = recorded or [{}] * len(scans), Options(**arguments[0])
    energies = Energies.of(scans, asked) if len(scans) > 1 else None
    if grid is not None:
        wanted = checks.instance("grid", grid, Grid)
    else:
        wanted = Grid(*recorded[0]["grid"]) if "grid" in recorded[0] else default_grid(scans[0].geometry)
    shares_volume = _is_volume(asked.initial) and all(own.get("initial") is asked.initial for own in arguments)
    channels: dict[int, Channel] = {}
    lead = energies.hardest if energies else 0
    for index in sorted(range(len(scans)), key=lambda index: index != lead):
        scan, given, earlier = scans[index], arguments[index], recorded[index]
        if energies:
            given = {**given, "energy_kev": energies.of_scans[index], "materials": energies.materials}
            if index != lead:
                given |= _in_proportion(given, earlier, channels[lead].options, energies.from_hardest(index))
        channel = _channel(scan, wanted, given, earlier, grid_given=grid is not None)
        if energies and channel.beam:
            ramps = energies.ramps(index)
            own_share = ramps[index].slope / (len(scans) - 1)  # with more scans, all of it makes them settle slowly
            scale = energies.from_maps(index) if shares_volume else 1.0
            beam = channel.beam._replace(own_share=own_share)
            channel = replace(channel, ramps=ramps, beam=beam, start_scale=scale, leads=index == lead)
        own = channel.options.projector
        for other, known in channels.items():
            if own is known.options.projector and not isinstance(own, str) and scans[other].geometry != scan.geometry:
                raise InputError(
                    "one projector of your own is given for scans with other rays. Give a list of one each"
                )
        channels[index] = channel
    return Plan(
        wanted,
        tuple(channels[index] for index in range(len(scans))),
        energies,
        asked.passes is None and asked.algorithm != FBP,
    )


def _in_proportion(
    given: Mapping[str, Any], recorded: Mapping[str, Any], lead: Options, ratio: float
) -> dict[str, float]:
    """What a scan leaves open, as the hardest beam's times the `ratio` of the light material's attenuations.

    All volumes are then blurred alike. Steel would otherwise sway the softer beam's choices far more.
    """
    asked, chosen = defaults.with_model_error(Options(**resumed(given, recorded))), {}
    if lead.model_error and asked.model_error == "auto":
        chosen["model_error"] = lead.model_error * ratio
    possible = asked.model_error and isinstance(asked.projector, str)
    if lead.metal_above and possible and asked.metal_above in (None, "auto"):
        chosen["metal_above"] = lead.metal_above * ratio
    return chosen


def _channel(
    scan: ScanData, grid: Grid, given: Mapping[str, Any], recorded: Mapping[str, Any], *, grid_given: bool
) -> Channel:
    asked, geometry, data = Options(**given), scan.geometry, Measurements.of(sample_of(scan))
    options = defaults.for_one_pass(Options(**resumed(given, recorded)), geometry)
    options = defaults.with_start_and_end(defaults.with_model_error(options))
    if asked.model_error is None and asked.algorithm != FBP and asked.states_strength and not options.model_error:
        _log.info("the penalty's strength is given, so the model error is 0, as in the paper. Give one to keep it")
    gains = _gains(scan) if options.rings else None  # first, or they would pass for noise
    data = with_gains(data, gains and gains.of_rows(scan.sampled_rows) if isinstance(scan, StoredScan) else gains)
    ours = isinstance(options.projector, str)
    model = choose_ray_model(data, geometry, grid, options.model_error, interpolates=ours)
    options = defaults.with_penalty(asked, options, model, geometry, grid)
    penalty = options.penalty or Penalty()
    if options.solver == "closed-form" and penalty.strength:
        raise InputError("solver is 'closed-form', which holds only with no penalty. Give a strength of 0")
    subsets = defaults.subset_count(options, geometry) if options.subsets is None else options.subsets
    options = replace(
        defaults.with_beam(options, scan, model),
        subsets=checked_subsets(subsets, geometry.views) if options.recipe.uses_subsets else 1,
        pad=defaults.choose_pad(asked, grid_given=grid_given),
        initial=_named_start(options.initial),
        callback=None,
        calibrate=None,
        scheduler=None,
    )
    basis = Basis(options.materials, options.energy_kev) if options.materials and options.energy_kev else None
    beam = beam_of(scan.spectrum, basis, geometry.shape[2], model.photon) if data.corrected else None
    ramps = tuple(basis.ramps(scan.spectrum)) if basis and scan.spectrum else ()
    return Channel(
        options,
        model,
        EdgePreserving(**vars(penalty)),
        gains,
        beam,
        ramps,
        1.0,
        voltage_of(scan.spectrum) if scan.spectrum else None,
    )


def _gains(scan: ScanData) -> Gains | None:
    if not isinstance(scan, StoredScan):
        return find_gains(Measurements.of(scan))
    return joined_gains([(find_gains(Measurements.of(band)), band.geometry.detector_shape) for band in scan.bands()])


def _named_start(initial: Any) -> float | str:
    """A volume is only named here. The parts hold it."""
    if isinstance(initial, str):
        if initial != "auto":
            raise InputError(f"initial is {initial!r}; expected 'auto', a number or a volume")
        return initial
    return "volume" if _is_volume(initial) else checks.non_negative("initial", checks.finite_array("initial", initial))


def _is_volume(initial: Any) -> bool:
    return isinstance(initial, list | tuple) or bool(getattr(initial, "shape", ()))
