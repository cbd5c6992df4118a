"""The heads' former place, until its last importers have moved."""

from tremora.nn.heads import WeightLayer, make_layer
from tremora.nn.heads.linear_layer import LinearLayer

__all__ = ["LinearLayer", "WeightLayer", "make_layer"]
