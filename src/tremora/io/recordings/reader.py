"""Moved to `tremora.io.reader`."""

from tremora.io.reader import *  # noqa: F403
