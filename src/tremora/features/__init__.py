"""Representations of events: descriptors, feature tensors and images."""
