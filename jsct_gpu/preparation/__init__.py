"""From a recording to a Scan: the scanner's geometry, calibration and the axis."""
