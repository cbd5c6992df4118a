"""What the formats of encoders share: the choice of a layer, the shape of the input, and running it."""

import math
import os
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from tremora.errors import TremoraError, some, suggest
from tremora.signal.preprocess import LONGEST_WINDOW

PENULTIMATE = "penultimate"
"""The layer before a classifier's last dense one. Of a file that ends in no such layer, its output."""

MOST_FEATURES = 1 << 17

Run = Callable[[np.ndarray], np.ndarray]


class Encoder(ABC):
    """A model file, from one window of samples to one vector. It runs on the CPU, from `content` alone.

    Args:
        name: the file's, for messages.
        layer: the name of a tensor in its graph, or "penultimate". None is its first output.
        n_samples: the length of a window, if the file leaves that open.

    Attributes:
        about: what the file says of its makers.
        n_samples, n_features: the lengths of a window and of a vector.
    """

    about = ""

    def __init__(self, content: bytes, name: str, layer: str | int | None, n_samples: int) -> None:
        self.content, self.name, self.layer = content, name, layer
        self._running: dict[int, tuple[Run, threading.Lock]] = {}
        with self._failing("cannot be read"):
            shape = self._input_shape()
        self._shape, self._time = [size or 1 for size in shape], self._time_axis(shape)
        self.n_samples, self._frames = shape[self._time] or n_samples, tuple[int, ...]()
        noise = np.random.default_rng(0).uniform(-1, 1, 2 * self.n_samples).astype(np.float32)
        output = self._output(noise[: self.n_samples])
        if shape[self._time] is None:  # the axes that grow with the input are time, and are averaged
            self._frames = tuple(np.flatnonzero(np.not_equal(self._output(noise).shape, output.shape)))
        vector = output.mean(self._frames) if output.dtype.kind == "f" else np.zeros(0)
        if not (0 < vector.size <= MOST_FEATURES and np.isfinite(vector).all()):
            raise TremoraError(
                f"backbone.layer: {name} gives {output.dtype} of shape {output.shape} at "
                f"{layer or 'its output'}, and features are up to {MOST_FEATURES:,} finite floats. "
                "Choose another layer."
            )
        self.n_features = vector.size

    def __call__(self, window: np.ndarray) -> np.ndarray:
        """Return the vector of one window. It is run alone, so that no other window can change it."""
        return self._output(window).mean(self._frames, np.float32).ravel()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_running": {}}

    @abstractmethod
    def _input_shape(self) -> list[int | None]:
        """Refuse a file that reaches outside itself. Return its input's shape, None where that is open."""

    @abstractmethod
    def _started(self) -> Run:
        """Return the function from the input to the output of `layer`."""

    def _output(self, window: np.ndarray) -> np.ndarray:
        shape = [*self._shape[: self._time], len(window), *self._shape[self._time + 1 :]]
        with self._failing(f"cannot be run on {len(window):,} samples"):
            if os.getpid() not in self._running:  # a runtime's threads do not survive a fork
                self._running[os.getpid()] = self._started(), threading.Lock()
            run, lock = self._running[os.getpid()]
            with lock:
                return np.asarray(run(np.ascontiguousarray(window, np.float32).reshape(shape)))

    def _time_axis(self, shape: Sequence[int | None]) -> int:
        """Return the one axis that is longer than 1 or, if none is fixed so, the last open one."""
        long = [i for i, size in enumerate(shape) if size and size > 1]
        long = long or [i for i, size in enumerate(shape) if size is None][-1:]
        if len(long) != 1 or len(shape) > 3 or math.prod(filter(None, shape)) > LONGEST_WINDOW:
            raise self._wrong_input(f"an input of shape ({', '.join(str(size or 'any') for size in shape)})")
        return long[0]

    def _wrong_input(self, found: str) -> TremoraError:
        return TremoraError(
            f"backbone.file: {self.name} takes {found}. An encoder must have one input, the float32 samples "
            "of one channel, such as (batch, time). Export it with its spectrogram inside."
        )

    def _refused(self, what: str) -> TremoraError:
        return TremoraError(
            f"backbone.file: {self.name} {what}, and so could read other files or run code. "
            "Export it as one file, with standard operators alone."
        )

    def _named(self, layers: Collection[str]) -> str:
        """Return `layer` if it is among `layers`, which are in the order of the graph."""
        if self.layer not in layers:
            near = suggest(str(self.layer), layers)
            raise TremoraError(
                f'backbone.layer: {self.name} has no layer "{self.layer}". '
                f"{f'{near} ' * near.startswith('Did')}Give {PENULTIMATE}, null for its output, or a "
                f"tensor's name. From the end, those are {some([name[:60] for name in layers][::-1], 5)}."
            )
        return str(self.layer)

    @contextmanager
    def _failing(self, how: str) -> Iterator[None]:
        try:
            yield
        except TremoraError:
            raise
        except Exception as error:  # parsers and runtimes raise many kinds for a file that they cannot take
            raise TremoraError(
                f"backbone.file: {self.name} {how} ({' '.join(str(error).split())[:200]}). "
                "Give a whole ONNX or TFLite file of a model that takes samples."
            ) from error
