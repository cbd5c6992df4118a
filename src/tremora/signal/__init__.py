"""Filters, resampling, spectra and triggers, as plain batched functions."""
