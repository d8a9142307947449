"""The format version that each of our own files is written in. Every earlier one still opens."""

FORMAT_VERSIONS = {"scan": 1, "result": 1, "checkpoint": 2}
