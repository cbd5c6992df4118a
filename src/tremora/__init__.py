"""Classify seismic and acoustic events, and monitor continuous recordings."""

__version__ = "0.1.0"
