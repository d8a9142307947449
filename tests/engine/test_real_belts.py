"""What a stream in Python makes of encoders, conveyors and beams."""

import numpy as np
import pytest

import jsct_gpu as jsct
from jsct_gpu.coverage import view_heights
from jsct_gpu.engine.belt.empty_belt import EmptyBelt
from jsct_gpu.engine.belt.encoder import Encoder
from jsct_gpu.engine.belt.lanes import Lane
from jsct_gpu.engine.belt.tally import Tally
from jsct_gpu.engine.belt.views import Views
from jsct_gpu.model.detector import shifted
from jsct_gpu.simulate import Box, Ellipsoid, line_integrals, rasterize
from tests.belts import assembled, pieces, scanned, scanner
from tests.rough_belts import CONVEYOR, GRID, LIMIT, PITCH, STEP, bag, geometry_of, measured, steady
from tests.scanners import distance

FAST = {"algorithm": "vr-js", "device": "cpu"}


def scan_of(z, read=None, **more):
    counts, vectors = measured(z, **more)
    vectors[:, [2, 5]] += 0 if read is None else (read - z)[:, None]
    return jsct.Scan(counts, 1e5, geometry_of(vectors), find_bad_rays=False)


def in_pieces(scan, views=23):
    return pieces(scan, range(views, scan.geometry.views, views))


def through_a_lane(scan, views=23):
    """The z of each view that can be used, its blank, and the losses."""
    lane = Lane(EmptyBelt(None, prompt=False), Encoder())
    given = [own for piece in in_pieces(scan, views) for own in lane.add(0, Views(piece, piece.geometry.views))]
    given += lane.add(0, None, last=True)
    assert sum(own.count for own in given) == scan.geometry.views
    scans = [own.scan for own in given if own.scan]
    blank = np.concatenate([np.broadcast_to(own.blank, own.counts.shape) for own in scans])
    z = np.concatenate([view_heights(own.geometry) for own in scans])
    return z, blank, [loss for own in given for loss in own.losses]


def stretch(number):
    return jsct.Grid((24, *GRID.shape[1:]), 4.0, ((number + 0.5) * PITCH + 2, 0, 0))


def spiked(z, views, by):
    return z + by * np.isin(np.arange(len(z)), views)


READINGS = {
    "a wrap": lambda z: z % 70,
    "a signed wrap": lambda z: (z + 64) % 128 - 64,
    "a reset in a bag": lambda z: z - z[130] * (np.arange(len(z)) >= 130),
    "a spike in the first view": lambda z: spiked(z, [0], 900),
    "a spike in the second": lambda z: spiked(z, [1], -900),
    "a spike in the last": lambda z: spiked(z, [len(z) - 1], 1e7),
    "a spike across two pieces": lambda z: spiked(z, range(110, 125), -40),
    "readings of 0": lambda z: z * (np.arange(len(z)) % 50 != 49),
}


@pytest.mark.parametrize(("sense", "views"), [(1, 23), (-1, 3), (-1, 1000)])
@pytest.mark.parametrize("fault", READINGS)
def test_an_encoders_glitches_are_undone(fault, sense, views):
    z = steady(1.2)
    found, _, losses = through_a_lane(scan_of(sense * z, sense * READINGS[fault](z), conveyor=[]), views)
    assert np.abs(found - sense * z).max() < 0.01 and not losses


def test_small_glitches_hide_no_later_gap():
    z = np.delete(steady(2), range(300, 320))
    (loss,) = through_a_lane(scan_of(z, spiked(spiked(z, [40], 2.5), [50], 9), conveyor=[]))[2]
    assert loss.z == pytest.approx((z[299], z[300]))


def test_a_belt_that_backs_up_unseen_is_not_taken_for_a_reset():
    z = np.concatenate([steady(0.5), steady(1.5)[20:]])  # from the middle of a bag to the air before it
    found, _, losses = through_a_lane(scan_of(z, conveyor=[]))
    assert np.abs(found - z).max() < 0.01 and not losses


@pytest.mark.parametrize("at", [10, 120])
def test_a_bag_that_passes_while_the_encoder_is_stuck_is_reported(at):
    z = steady(3)
    read = z - np.clip(z - z[at], 0, PITCH)
    (loss,) = through_a_lane(scan_of(z, read, conveyor=[]))[2]
    assert "stuck" in loss.reason and loss.z == pytest.approx((z[at], z[at]))


@pytest.mark.filterwarnings("ignore::jsct_gpu.JsctWarning")
@pytest.mark.parametrize("moves", [True, False])
def test_a_beam_that_is_off_is_a_loss_only_while_the_belt_moves(moves):
    z = steady(2) if moves else np.insert(steady(2), 240, np.full(61, PITCH))
    dark = (np.arange(len(z)) > 240) & (np.arange(len(z)) <= 300)
    found, _, losses = through_a_lane(scan_of(z, beam=np.where(dark, 0, 1), conveyor=[]))
    assert found == pytest.approx(z[~dark], abs=1e-6)
    assert [(loss.views, *loss.z) for loss in losses] == [pytest.approx((60, z[240], z[301]))] * moves


@pytest.mark.filterwarnings("ignore::jsct_gpu.JsctWarning")
@pytest.mark.parametrize("start", [0, 48])
@pytest.mark.parametrize("conveyor", [[], CONVEYOR])
def test_the_blank_follows_the_beam_behind_the_conveyor(conveyor, start):
    z = start + steady(3)
    beam = np.interp(z, [0, 185, 186, 195, 400], [0.99, 0.9, 0.3, 1.1, 1.0])  # with a ramp between two bags
    _, blank, losses = through_a_lane(scan_of(z, beam=beam, conveyor=conveyor))
    expected = measured(z, lambda number: [], conveyor, beam * 1e3)[0] / 1e3
    assert np.log(blank / expected).std() < 0.004 and not losses


def test_a_ring_of_sources_learns_its_conveyor():
    geometry = scanner(12, kind="stationary")
    _, blank, losses = through_a_lane(scanned([*CONVEYOR, *bag(-1), *bag(0)], geometry))
    assert np.abs(np.log(blank / 1e5) + line_integrals(CONVEYOR, geometry)).max() < 0.01 and not losses


@pytest.mark.parametrize("y", [0, -20])
def test_a_long_even_thing_at_the_start_is_not_taken_for_a_conveyor(y):
    def things(number):
        return [Box((0, y, 0), (400, 16, 50), 0.02)]

    _, blank, losses = through_a_lane(scan_of(steady(3), things=things, conveyor=[]))
    assert np.abs(blank / 1e5 - 1).max() < 0.002 and not losses


def test_a_conveyor_that_goes_away_is_reported():
    sheet = [Box((0, -31, 0), (400, 3, 60), 0.025)]
    assert ["has changed" in loss.reason for loss in through_a_lane(scan_of(steady(3), conveyor=sheet))[2]] == [True]


@pytest.mark.parametrize(("turn", "given"), [(40, False), (40, True), (80.37, False)])
def test_the_conveyor_is_in_no_slab(turn, given):
    z = np.arange(round((6 if given else 12) * turn)) * 16 / turn
    empty = scan_of(z[:80], things=lambda number: [], seed=1) if given else None
    slabs = jsct.stream(in_pieces(scan_of(z, turn=turn)), GRID, empty_belt=empty, **FAST)
    volume, truth = np.nan_to_num(assembled(slabs, stretch(0))), rasterize(bag(0), stretch(0))
    under = rasterize(CONVEYOR, stretch(0))
    assert distance(volume, truth) < LIMIT and volume[under > 0].sum() < 0.03 * under.sum()


def test_a_scan_of_empty_belt_must_fit():
    empty = scan_of(steady(0.2))
    for given, words in ((next(in_pieces(empty, 9)), "a whole turn"), ([empty, empty], "one for each of 1")):
        with pytest.raises(jsct.InputError, match=words):
            next(jsct.stream([empty], GRID, empty_belt=given))


@pytest.mark.parametrize("whole_bags", [False, True])
def test_a_bag_does_not_depend_on_the_one_before(whole_bags):
    def second_after(first):
        counts = measured(steady(2), lambda number: bag(1) if number else first, [])[0]
        counts[240:] = alone.counts[240:]
        scan = jsct.Scan(counts, 1e5, alone.geometry, find_bad_rays=False)
        slabs = list(jsct.stream(in_pieces(scan), GRID, whole_bags=whole_bags, **FAST))
        strengths = {own.settings["strength"] for own in slabs if own.history and own.grid.center[0] > 115}
        return np.nan_to_num(assembled(slabs, stretch(1))), strengths

    alone = scan_of(steady(2), conveyor=[])
    (volume, strengths), (other, others) = map(second_after, ([], [Ellipsoid((48, 0, 0), (30, 20, 20), 0.3)]))
    assert distance(other, volume) < (1e-3 if whole_bags else 0.02) and (strengths == others or not whole_bags)


def test_a_whole_bags_settings_are_not_those_of_the_steel_at_its_head():
    shapes = [
        Box((20, 0, 0), (16, 12, 12), 0.3),
        Box((50, 0, 0), (50, 10, 10), 0.01),
        Box((140, 0, 0), (140, 44, 50), 0.015),
    ]
    scan, options = scan_of(steady(2.5), things=lambda number: shapes, conveyor=[]), FAST | {"passes": 1}
    whole = jsct.reconstruct(scan, jsct.Grid((60, 24, 24), 4.0, (120, 0, 0)), **options).settings["model_error"]
    prompt, waited = (
        {
            own.settings["model_error"]
            for own in jsct.stream(in_pieces(scan), GRID, whole_bags=wait, **options)
            if own.volume.max() > 0.001
        }
        for wait in (False, True)
    )
    assert list(waited) == [pytest.approx(whole, rel=0.05)] and max(prompt) > 2 * whole


def test_a_fault_of_the_scanner_is_told_once():
    scan = scan_of(steady(3), conveyor=[])
    with pytest.warns(jsct.JsctWarning) as caught:
        slabs = list(jsct.stream([jsct.Scan(scan.counts, 1e5, shifted(scan.geometry, 0, -9.0))], GRID, **FAST))
    assert sum("axis" in slab.fit.get("causes", ()) for slab in slabs) >= 3
    assert sum("the axis lies" in str(each.message) for each in caught) == 1


def test_a_view_that_goes_astray_is_an_error():
    tally, scan = Tally(GRID, 4.0, 0.1, {}), scan_of(np.arange(10) * STEP)
    tally.add(Views(scan, 10))
    with pytest.raises(jsct.JsctError, match="11 views have arrived, and 10 are accounted for"):
        tally.final(11, [], ended=True)
    with pytest.raises(jsct.JsctError, match="12 views have arrived"):
        tally.add(Views(scan, 10, number=12))
