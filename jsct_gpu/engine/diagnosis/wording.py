"""How each cause is told. A sentence names no other cause."""

from collections.abc import Mapping

CALIBRATE = "--calibrate (calibrate=True) fits that from the scan"
CALIBRATED = "The calibration has not mended that"
NO_ONE_CAUSE = (
    "no one cause explains it. Check the order of the axes (--axes), the angles and their sense, the position of the "
    "axis, the blank, and that the grid holds the object and the penalty is not too strong"
)
_FITTED = {
    "axis": "the axis lies about {:+.1f} columns from where it is stated",
    "tilt": "the detector is tilted by about {:+.2g} degrees in its plane",
    "rotation": "the rotation's range is off by {:+.2g}% or more",
    "sense": "the rotation runs in the other sense than stated",
    "feed": "the feed is off by about {:+.2g}%",
    "column_drift": "the image drifts by about {:+.1f} columns over the scan",
    "row_drift": "the image drifts by about {:+.1f} rows over the scan",
    "column_shifts": "the views jitter, each with a shift of about {:.2g} columns",
    "row_shifts": "the views jitter, each with a shift of about {:.2g} rows",
    "beam": "I0 flickers from view to view by about {:.2g}%",
    "scatter": "scatter makes the values wrong by about {:.2g}%",
    "spectrum": "the beam hardens otherwise than its spectrum says, which makes solids uneven by about {:.2g}%",
    "hardening": "beam hardening or scatter, which look alike without a spectrum, make solids uneven by about {:.2g}%",
}
_OTHERS = {
    "lag": "the detector lags: afterglow of earlier frames makes the values wrong by about {:.2g}%. Scan more slowly, "
    "or correct the frames for it",
    "truncation": "{:.0f}% of the views are truncated: something lies outside the field of view, so the values are "
    "wrong, most of all near its rim. Scan a wider field",
    "fringes": "phase contrast lines the edges with fringes {:.2g}% brighter than air, which absorption cannot "
    "explain. Retrieve the phase first",
}


def told(causes: Mapping[str, float]) -> list[str]:
    fitted = ", and ".join(_FITTED[name].format(size) for name, size in causes.items() if name in _FITTED)
    others = [_OTHERS[name].format(size) for name, size in causes.items() if name in _OTHERS]
    return [*others, f"{fitted}. {CALIBRATE}"] if fitted else others
