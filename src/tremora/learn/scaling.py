"""Standardisation of rows of any shape, with missing values taken as the training mean."""

from typing import Any, Literal, Self

import numpy as np
import torch
from torch import Tensor

from tremora.state import State


class Scaler:
    """Centre and scale rows (row, *shape).

    "standard" gives every value unit variance. "global" centres every value and divides all by one number,
    which keeps their relative sizes. "none" only fills what is missing.
    """

    def __init__(self, kind: Literal["standard", "global", "none"] = "standard") -> None:
        self.kind = kind

    def fit(self, X: np.ndarray) -> Self:
        missing = np.isnan(X)
        present: Any = ~missing if missing.any() else True  # sums without a mask are several times as fast
        count = len(X) if present is True else np.maximum(present.sum(0), 1)
        self.mean_ = np.add.reduce(X, axis=0, dtype=np.float64, where=present) / count
        # Relative to each value's size, so that squares of m/s neither underflow nor pass for constant.
        size = np.maximum(np.fmax.reduce(np.abs(X), axis=0, initial=0), np.finfo(np.float32).tiny)
        squares = np.square((X - self.mean_.astype(X.dtype)) / size)
        relative = np.sqrt(np.add.reduce(squares, axis=0, dtype=np.float64, where=present) / count)
        deviation = np.where(relative > 1e-6, relative * size, 0)
        if self.kind == "global":
            deviation = np.full_like(deviation, np.sqrt(np.mean(deviation**2)))
        self.scale_ = np.where(deviation > 0, deviation, np.inf)  # a constant says nothing: it maps to zero
        return self

    def transform(self, X: np.ndarray) -> np.ndarray:
        return self.scaled(torch.tensor(X)).numpy()

    def scaled(self, X: Tensor, keep_missing: bool = False) -> Tensor:
        """Transform rows on their own device."""
        if X.shape[1:] != self.mean_.shape:
            raise ValueError(f"Expected rows of shape {self.mean_.shape}, but got {tuple(X.shape[1:])}.")
        mean, scale = (torch.tensor(x, dtype=X.dtype).to(X.device) for x in (self.mean_, self.scale_))
        if self.kind == "none":
            return X if keep_missing else X.where(~X.isnan(), mean)
        X = (X - mean).div_(scale)
        return X if keep_missing else X.nan_to_num_()

    def export_state(self) -> State:
        return {"mean": self.mean_, "scale": self.scale_}

    def restore_state(self, state: State) -> Self:
        self.mean_, self.scale_ = state["mean"], state["scale"]
        if self.mean_.shape != self.scale_.shape:
            raise ValueError("the scaler's mean and scale differ in shape")
        return self
