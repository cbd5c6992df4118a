"""The backbones' former place, until its last importers have moved."""

from tremora.io.hub import hub_file

__all__ = ["hub_file"]
