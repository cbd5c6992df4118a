"""Catalogue formats, one module each.

A module has `recognises(path, head) -> bool`, where `head` is the file's first text, and
`read(path, settings) -> list[Event]` with one event per row. `tremora.io.catalogs.catalog` does the rest.
"""

FORMATS = ("quakeml", "nordic", "mc3", "swarm", "raven", "audacity", "seisbench", "aaa", "table")
"""In the order in which they are tried."""
