"""Recordings: files, channels, inventories, clocks and services."""
