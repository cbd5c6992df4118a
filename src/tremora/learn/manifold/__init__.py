"""Diffusion and multi-view maps, and neighbours."""
