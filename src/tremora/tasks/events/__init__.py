"""The task of giving each event one class, or `unknown`."""

import lazy_loader

# __init__.pyi lists what makes this package a `Task`. Predicting imports none of training.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
