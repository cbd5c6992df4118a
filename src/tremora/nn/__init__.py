"""Backbones, factored weight layers, hinge losses and their training."""
