"""Classify seismic and acoustic events, and monitor continuous recordings."""

import lazy_loader

__version__ = "0.2.0"

# The public names are listed in __init__.pyi. Each is imported when first used, and so is torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
