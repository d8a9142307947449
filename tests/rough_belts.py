"""Small bags on a conveyor with rails, the faults of a real belt, and the judging of what a stream makes of them."""

import json

import h5py
import numpy as np

import jsct_gpu as jsct
from jsct_gpu.simulate import Box, Ellipsoid, line_integrals, rasterize
from tests.belts import DETECTOR, HEIGHT
from tests.scanners import distance, helix

TURN, PITCH, LENGTH = 40, 96.0, 44.0  # views; millimetres from bag to bag, and of each
STEP, EACH = HEIGHT / TURN, round(PITCH / HEIGHT * TURN)
GRID = jsct.Grid((1, 24, 24), 4.0)
RUN = ["--shape", 1, 24, 24, "--voxel-size", 4, "--algorithm", "vr-js", "--device", "cpu", "--linger", 0]
CONVEYOR = [Box((0, -31, 0), (1e7, 3, 60), 0.025), *(Box((0, -25, x), (1e7, 5, 4), 0.07) for x in (-34, 34))]
HARMLESS = ("none", "spike", "reset", "backs up", "pause")
HARMFUL = ("dark", "missing", "damaged", "stuck")
LIMIT = 0.13  # of a bag's relative error. A clean belt gives 0.08


def bag(number):
    z, angle = (number + 0.5) * PITCH, 2.4 * number
    bottle = Ellipsoid((z, 11 * np.sin(angle), 14 * np.cos(angle)), (22, 18, 18), 0.03)
    return [Ellipsoid((z, 0, 0), (LENGTH, 48, 56), 0.015), bottle]


def vectors_at(z, turn=TURN):
    vectors = helix(views=len(z), views_per_turn=turn, feed_per_turn=HEIGHT, **DETECTOR).vectors.copy()
    vectors[:, [2, 5]] += (z - vectors[:, 2])[:, None]
    return vectors


def geometry_of(vectors):
    return jsct.Geometry.from_vectors(vectors, DETECTOR["detector_shape"], helix(**DETECTOR).detector_radius)


def measured(z, things=bag, conveyor=CONVEYOR, beam=1.0, turn=TURN, seed=0):
    """Counts and vectors, for a belt that is truly at `z` in each view."""
    vectors, depths = vectors_at(z, turn), np.zeros((len(z), *DETECTOR["detector_shape"]))
    for number in np.unique(nearest := np.floor(z / PITCH).astype(int)):
        shapes = [*conveyor, *(things(number) if number >= 0 else ())]
        depths[nearest == number] = line_integrals(shapes, geometry_of(vectors[nearest == number]))
    return np.float32(
        np.random.default_rng(seed).poisson(1e5 * np.reshape(beam, (-1, 1, 1)) * np.exp(-depths))
    ), vectors


def steady(bags):
    return np.arange(round(bags * EACH)) * STEP


def write(group, counts, vectors):
    group["counts"], group["vectors"], group["blank"] = counts, vectors, np.float32(1e5)
    group.attrs["detector_radius"] = geometry_of(vectors_at(np.zeros(2))).detector_radius or 0.0


def saved(path, counts, vectors):
    with h5py.File(path, "w") as file:
        write(file, counts, vectors)
    return path


class RoughBelt:
    """Each bag's stretch has one of `faults`, at a random place. The beam drifts by a tenth throughout."""

    def __init__(self, bags, seed, faults=HARMLESS + HARMFUL):
        random, path, starts = np.random.default_rng(seed), [], []
        self.bags, self.faults = bags, random.choice(faults, bags).tolist()
        for number, fault in enumerate(self.faults):
            z, at, count = number * PITCH + steady(1), random.integers(30, EACH - 70), random.integers(1, 40)
            back = -STEP * np.concatenate([np.arange(3 * count), np.arange(3 * count, 0, -1)])
            more = {"backs up": back, "pause": np.zeros(5 * count)}.get(fault, np.zeros(0))
            starts.append((sum(map(len, path)) + at, count))
            path.append(np.insert(z, at, z[at] + more))
        z = np.concatenate(path)
        beam, read = 1 + 0.05 * np.sin(np.arange(len(z)) / 200 + seed), z.copy()
        self.ends = np.cumsum(random.integers(8, 50, len(z) // 8))
        self.ends, self.spoiled, self.harmed = [0, *self.ends[self.ends < len(z) - 8], len(z)], {}, []
        for fault, (at, count) in zip(self.faults, starts, strict=True):
            first, stop = at, at + count
            if fault == "spike":
                read[at : at + count // 2 + 1] += random.choice([-1, 1]) * 10 ** random.uniform(1, 6)
            elif fault == "reset":
                read[at:] -= random.uniform(10, 1000)
            elif fault == "dark":
                beam[first:stop] = 1e-5
            elif fault == "stuck":
                read[first : (stop := stop + 20)] = read[first]
            elif fault in HARMFUL:
                self.spoiled[piece := int(np.searchsorted(self.ends, at, "right")) - 1] = fault
                first, stop = self.ends[piece : piece + 2]
            if fault in HARMFUL:
                self.harmed.append((z[first], z[stop]))
        self.counts, self.vectors = measured(z, beam=beam, seed=seed)
        self.vectors[:, [2, 5]] += (read - z)[:, None]
        self.pieces = len(self.ends) - 1
        self.views = len(z) - sum(self.ends[piece + 1] - self.ends[piece] for piece in self.spoiled)

    def deliver(self, folder, stop=None):
        """The pieces up to `stop` that are not yet there; without one, to the belt's end."""
        folder.mkdir(exist_ok=True)
        for number in range(self.pieces if stop is None else stop):
            path, views = folder / f"piece-{number:05}.h5", slice(*self.ends[number : number + 2])
            if self.spoiled.get(number) != "missing" and not path.exists():
                hidden = saved(folder / ".piece", self.counts[views], self.vectors[views])
                if number in self.spoiled:
                    hidden.write_bytes(hidden.read_bytes()[:999])
                hidden.replace(path)
        if stop is None:
            (folder / "END").touch()

    def judged(self, folder):
        """Each bag's fate: "whole", or "reported". Fails if one is lost, doubled or wrong without a word."""
        ledger, fates, said = json.loads((folder / "stream.json").read_text()), {}, []
        for path in sorted(folder.glob("bag-*")):
            made = jsct.load_result(path)
            if made.settings["lost"]:
                said.append(made.grid.coordinates()[0][[0, -1]])
                continue
            number = int(made.grid.center[0] // PITCH)
            assert number not in fates, f"bag {number} is written twice"
            assert (found := error(made, number)) < LIMIT, f"{path.name} is wrong by {found:.2f}: {self.faults[number]}"
            fates[number] = "whole"
        said += [loss["z_mm"] for loss in ledger["latest_losses"] if loss["z_mm"]]
        for number in set(range(self.bags)) - set(fates):
            middle = (number + 0.5) * PITCH
            assert _near(said, middle, LENGTH / 2), f"bag {number} is lost without a word"
            assert _near(self.harmed, middle, LENGTH / 2 + 1.5 * HEIGHT), f"bag {number} is marked for no reason"
            fates[number] = "reported"
        (views,) = ledger["views"]
        assert views["arrived"] == self.views == views["in_bags"] + views["empty"] + views["lost"], views
        return fates


def error(made, number, things=bag):
    """Slices that it lacks count as air."""
    wide = made.grid.slices(-16, made.grid.shape[0] + 16)
    return distance(np.pad(made.volume, ((16, 16), (0, 0), (0, 0))), rasterize(things(number), wide))


def _near(stretches, z, within):
    return any(low - within <= z <= high + within for low, high in stretches)
