"""Composing a config, building typed settings from it, and the registry of parts."""
