"""Values of another form than they are given as: counts, transmissions and line integrals of either sign."""

import math

import numpy as np

from ...physics.sample import Sample, quantile
from ...support.errors import InputError, warn
from .air import measure_air

_HIGHEST_LINE_INTEGRAL = 30  # that is taken for one on its size alone
_AS_INTEGRALS = "--line-integrals (Scan.from_line_integrals)"


class _Shape:
    """How the values run across the detector. Line integrals rise from its ends to its middle, and counts fall."""

    def __init__(self, values: np.ndarray) -> None:
        self.low, self.high = quantile(values, 0.02), quantile(values, 0.98)
        self.span = self.high - self.low
        usual = np.clip(values, self.low, self.high)
        profile = np.nansum(usual, axis=(0, 1)) / np.isfinite(usual).sum(axis=(0, 1))
        self._profile = profile[np.isfinite(profile)]
        steps = np.abs(np.diff(usual))
        self._clear = len(self._profile) >= 8 and self.span * np.isfinite(steps).sum() > 7 * np.nansum(steps)
        self.ends = self._profile[[0, -1]] if len(self._profile) else np.full(2, np.nan)
        known = values[np.isfinite(values)]
        self.whole = not np.any(known % 1)

    @property
    def falls(self) -> bool:
        return bool(self._clear and self.ends.min() > self.high - 0.15 * self.span)

    @property
    def rises(self) -> bool:
        """Counts behind a collimator have dark ends too, but are brightest just inside those."""
        if not (self._clear and self.ends.max() < self.low + 0.05 * self.span):
            return False
        lit = self._profile[self._profile > self.low + 0.1 * self.span]
        if len(lit) < 5:
            return len(lit) > 0
        first, _, middle, _, last = (np.median(piece) for piece in np.array_split(lit, 5))
        return bool(max(first, last) - self.low < 0.9 * (middle - self.low))


def check_counts(sample: Sample, *, blank_known: bool, pixels: int = 1) -> None:
    """Each count and its blank are the sum of so many `pixels`."""
    counts = sample.counts / pixels
    if np.isnan(counts).all():
        return
    highest, air = float(np.nanmax(counts)), quantile(sample.blank, 1) / pixels if blank_known else np.nan
    shape, whole = _Shape(sample.passed), not np.any(sample.counts[np.isfinite(counts)] % 1)
    dark_ends = 20 * np.abs(shape.ends).mean() < shape.high
    if 0 < highest < _HIGHEST_LINE_INTEGRAL and not whole:
        # Transmissions behind a collimator have dark edges too, but their air is as bright as the blank.
        has_air = np.mean(np.abs(counts - air) < 0.03 * air) > 0.1 and highest < 1.5 * air
        if air > 100 * highest or (dark_ends and not has_air):
            against = f" against a blank of {air:g}" * blank_known
            raise InputError(
                f"counts reach only {highest:.3g}{against}, and are not whole numbers: they look like line integrals "
                f"or transmissions. Use {_AS_INTEGRALS} for line integrals, or a blank of 1 for transmissions"
            )
    if shape.rises and shape.span > 0.1 * shape.high > 0 and (dark_ends or not blank_known or shape.high > 1.2):
        raise InputError(
            f"the counts are lowest at the detector's ends and rise to {highest:.5g} in its middle, so air is dark and "
            f"the object bright: they look like line integrals, or images of attenuation. Use {_AS_INTEGRALS}, with "
            "--scale for the line integral that a value of 1 stands for. If they are counts, give --flats"
        )


def check_negative_counts(sample: Sample) -> None:
    """Noise takes a starved ray under 0 half of the time, whatever its neighbours do. An offset takes them all."""
    negative = sample.counts < 0
    among = negative[..., :-2] & negative[..., 2:]
    share = np.count_nonzero(negative) / max(int(np.isfinite(sample.counts).sum()), 1)
    if share < 0.02 or np.count_nonzero(among) < 20 or negative[..., 1:-1][among].mean() < 0.85:
        return
    message = (
        f"{share:.0%} of the counts are negative, down to {quantile(sample.counts, 0):.5g}, which noise does not "
        "explain. The darks may be too bright, or the images signed or stored with an offset: give the reading with "
        "the beam off with --darks, such as --darks=-32768, or subtract it"
    )
    if share > 0.5:
        raise InputError(f"{message}. If they are log(counts / I0), use {_AS_INTEGRALS} with --scale=-1")
    warn(f"{message}. They count as 0")


def check_line_integrals(values: np.ndarray, blank: np.ndarray, *, any_air: bool = False) -> None:
    """With `any_air`, the air will be measured and so need not be 0."""
    values = Sample(values, np.ones(1), None).counts
    if np.isnan(values).all():
        return
    shape, typical = _Shape(values), quantile(values, 0.5)
    air = float(shape.ends.mean())
    found = f"the line integrals run from {shape.low:.3g} to {shape.high:.3g}"
    falling = f"{found} and are highest at the detector's ends, where air should give 0"
    deepest = math.log(np.fmax(quantile(blank[0], 0.5), 1e-30)) - math.log(np.finfo(np.float32).tiny)
    if (shape.falls and (air > 50 or (shape.whole and air > 2))) or (shape.low > deepest and not shape.rises):
        raise InputError(
            f"the line integrals have a median of {typical:g}; expected values of about 0 to 10, and 0 in air. "
            "If these are counts, give them as counts: without --line-integrals, or to Scan"
        )
    if (
        abs(shape.high) < 0.1 * shape.span
        and shape.low < -0.02
        and (shape.falls or shape.ends.max() > -0.1 * shape.span)
    ):
        raise InputError(
            f"{found}; expected 0 in air and more in the object. They look negated, as log(counts / I0) without its "
            "minus. Use --scale=-1, or negate them"
        )
    plateau = shape.span > 0 and measure_air(np.exp(np.minimum((values - shape.high) / shape.span, 9))).certain
    bright_end = shape.falls or (plateau and np.mean(np.abs(values - shape.ends.max()) < 0.03) > 0.15)
    if bright_end and abs(shape.ends.max() - 1) < 0.05 and -0.05 < shape.low < 0.9 and shape.high < 1.2:
        raise InputError(
            f"{falling}. They look like transmissions, counts / I0. Leave out --line-integrals and give --blank 1 "
            "(Scan, with a blank of 1)"
        )
    if shape.falls and plateau and abs(air) > 1.5:
        raise InputError(
            f"{falling}. They look like log(counts), with neither I0 nor the minus. Use --scale=-1 with --blank air"
        )
    if typical < -0.5 and not any_air:
        raise InputError(
            f"{found}; expected 0 in air and more in the object. They look like -log(counts), without I0. Use "
            "--blank air (blank='air') to measure it"
        )
    if beyond := np.count_nonzero(values > deepest):
        share = beyond / np.count_nonzero(values > 0.01 * min(shape.high, deepest))
        message = (
            f"the line integrals reach {quantile(values, 1):.5g}, and counts hold none over {deepest:.0f}. They may be "
            "images of scaled attenuation, or in another unit: multiply them by what a value of 1 stands for (--scale)"
        )
        if share > 0.1:
            raise InputError(f"{message}. If these are counts, give them as counts")
        warn(f"{message}. Those rays count as starved")
