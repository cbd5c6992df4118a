"""Simulated sources, paths, sites and noise."""
