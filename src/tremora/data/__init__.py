"""Cached events, torch datasets, splits, augmentation and the simulator."""
