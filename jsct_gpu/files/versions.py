"""The format version that each of our own files is written in. Every earlier one still opens."""

FORMAT_VERSIONS = {
    "scan": 2,
    "result": 1,
    "maps": 2,
    "stream": 3,
    "checkpoint": 3,
    "calibration": 1,
    "part": 1,
    "objects": 1,
    "volumes": 1,
}
END_OF_BELT = "END"  # the name of the file that says that no more pieces will come to a folder
