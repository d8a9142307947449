"""From a recording to a Scan: the scanner's geometry, flats and the axis."""
