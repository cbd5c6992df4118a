"""Catalogue formats, one module each.

A module has `recognises(path, head) -> bool`, where `head` is the file's first text, and
`read(path, settings) -> Listing`, which has an event for each row, and the rows that give none.
`tremora.io.catalogs.catalog` does the rest.
"""

FORMATS = (
    *("quakeml", "seiscomp", "nordic", "mc3", "mc3_export", "swarm", "raven", "kaleidoscope", "birdnet"),
    *("audacity", "seisbench", "aaa", "warbler", "crowsetta", "class_columns", "table"),
)
"""In the order in which they are tried."""

TABLES = ("mc3_export", "kaleidoscope", "birdnet", "warbler", "crowsetta", "class_columns", "table")
"""These are read only when they are named: in a folder, they do not take the place of its recordings."""
