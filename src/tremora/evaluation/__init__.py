"""Splits, held-out scores, and the figures that say how far a model can be trusted."""
