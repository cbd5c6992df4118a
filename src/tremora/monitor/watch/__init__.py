"""Keeping watch: hourly counts, warnings that a model no longer fits, and alerts."""
