"""What every representation returns, and the scikit-learn transformer that they all are."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from tremora.config.unused import Rule
from tremora.errors import TremoraError
from tremora.waveforms import DataSummary, Waveforms


@dataclass(frozen=True, eq=False)
class Rows:
    """Feature rows of a batch: one per live trace, per live station or per event.

    Attributes:
        values: float32 (row, *shape). NaN marks a value that is missing, such as an absent component;
            a model replaces it with the training mean.
        event: int64 (row,), the event in the batch that each row describes, in rising order.
        n_events: the size of the batch. An event with no live trace may have no row.
        weight: float32 (row,), a row's positive weight when its event's rows are pooled; equal if None.
    """

    values: Tensor
    event: Tensor
    n_events: int
    weight: Tensor | None = None

    def pooled(self) -> Tensor:
        """Return each event's weighted mean row, (event, *shape), leaving NaN out."""
        present = ~self.values.isnan()
        weight = present.to(self.values.dtype)
        if self.weight is not None:
            weight = weight * self.weight.view(-1, *[1] * (self.values.ndim - 1))
        weighted = self.values.where(present, 0) * weight
        if self.n_events == 1:  # a plain sum, which every ONNX runtime takes
            return weighted.sum(0, keepdim=True) / weight.sum(0, keepdim=True)
        empty = self.values.new_zeros(self.n_events, *self.values.shape[1:])
        return empty.index_add(0, self.event, weighted) / empty.index_add(0, self.event, weight)


@dataclass(eq=False, repr=False, kw_only=True)
class FeatureSet(TransformerMixin, BaseEstimator):
    """A representation of events. A subclass is a dataclass of its settings with `describe` and `names`.

    `describe` depends on the settings and on one event at a time, never on the batch or on labels, so its
    rows can be cached and shared between folds.

    Attributes:
        sampling_rate: the rate in Hz of plain arrays given to `fit` and `transform`. Waveforms carry their
            own.
    """

    sampling_rate: float | None = None

    _cpu_only: ClassVar[bool] = False  # a GPU would not speed it up, so workers compute it beside one

    def describe(self, waveforms: Waveforms) -> Rows:
        """Return the rows of preprocessed events, on their device."""
        raise NotImplementedError

    def names(self) -> list[str]:
        """Return a name for each value of a flattened row. Call it on an adapted feature set."""
        raise NotImplementedError

    def modes(self) -> dict[str, list[str]]:
        """Return the name of each axis of a row, with the labels along it."""
        return {"feature": self.names()}

    def adapted(self, data: DataSummary) -> Self:
        """Return a copy whose "auto" settings are chosen for `data`, the preprocessed events.

        The copy's settings alone must rebuild it, and adapting it again must change nothing.
        """
        return type(self)(**{**self.get_params(deep=False), "sampling_rate": data.sampling_rate})

    def fit(self, X: Any, y: Any = None) -> Self:
        """Choose the "auto" settings from X: Waveforms, a list of them, or an array of samples."""
        self.adapted_ = self.adapted(DataSummary.of(self._waveforms(X)))
        return self

    def transform(self, X: Any) -> np.ndarray:
        """Return (event, feature): each event's rows, pooled and flattened."""
        with torch.no_grad():
            return self._fitted().describe(self._waveforms(X)).pooled().flatten(1).cpu().numpy()

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        return np.asarray(self._fitted().names(), dtype=object)

    def _fitted(self) -> Self:
        check_is_fitted(self, "adapted_")
        return self.adapted_

    def _waveforms(self, X: Any) -> Waveforms:
        if isinstance(X, Waveforms):
            return X
        if isinstance(X, Sequence) and len(X) and isinstance(X[0], Waveforms):
            return Waveforms.concat(X)
        if self.sampling_rate is None:
            raise TremoraError(f"{type(self).__name__} got a plain array. Set its sampling_rate, in Hz.")
        return Waveforms.from_array(X, self.sampling_rate)

    def unused_settings(self) -> Iterator[Rule]:
        """Yield the settings that have no effect beside the others, so that a user who gives one is told."""
        yield "sampling_rate", True, "features follow preprocess.sampling_rate"
