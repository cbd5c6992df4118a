"""Pretraining a backbone without labels, on simulated events or on an archive."""
