"""Heads. Each file NAME_layer.py is the head NAME, and calls its class `HEAD`."""

from tremora.nn.heads.base import WeightLayer
from tremora.nn.heads.head import Head, HeadSettings, allowed_rank, head_settings, make_layer

__all__ = ["Head", "HeadSettings", "WeightLayer", "allowed_rank", "head_settings", "make_layer"]
