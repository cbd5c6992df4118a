"""Scale, reduce and classify feature rows, and pool the scores of each event's rows."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from sklearn.utils.validation import has_fit_parameter
from torch import Tensor

from tremora.config.registry import Kind, build_part
from tremora.errors import TremoraError, log
from tremora.features.base import Rows
from tremora.learn.scaling import Scaler
from tremora.model.batches import is_builtin
from tremora.model.recipe import MemberRecipe, RunSettings
from tremora.nn.devices import computing
from tremora.state import State

_FLOOR = 1e-3
"""Added to a probability before its logarithm: a forest's zero is not a certainty."""


class TableClassifier:
    """The trained stages of a member that come after its representation."""

    def __init__(self, recipe: MemberRecipe, n_classes: int, run: RunSettings) -> None:
        self.recipe, self.n_classes = recipe, n_classes
        self.scaler = Scaler(recipe.scale)

        def part(kind: Kind, config: dict[str, Any]) -> Any:
            return build_part(kind, config, random_state=run.seed, device=str(run.device))

        self.reducer = part("reduce", recipe.reduce) if recipe.reduce else None
        self.classifier = part("classifier", recipe.classifier)

    def fit(
        self, rows: Rows, y: np.ndarray, groups: np.ndarray, among: np.ndarray, quiet: bool = False
    ) -> Self:
        """Fit on the rows of the events `among`. `y` and `groups` are by event.

        An inner fold is `quiet`, since the fit to all events gives the same notices.
        """
        event = rows.event.numpy()
        chosen = np.isin(event, among)
        X, event = rows.values.numpy()[chosen], event[chosen]
        self.shown = np.unique(y[event])
        if len(self.shown) < 2:
            raise TremoraError(
                "Fewer than two classes have events with a usable trace. "
                "Check preprocess.components and the recordings settings, with `tremora inspect`."
            )
        weight = _row_weights(rows)[chosen]
        weight /= weight.mean()
        extras = {"sample_weight": None if np.allclose(weight, 1) else weight, "groups": groups[event]}

        def fit(estimator: Any, X: np.ndarray) -> None:
            given = {k: v for k, v in extras.items() if v is not None and has_fit_parameter(estimator, k)}
            try:
                with computing("fitting"), warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always", UserWarning)
                    estimator.fit(_shaped(X, estimator), y[event], **given)
            except TremoraError:
                raise
            except ValueError as error:
                raise TremoraError(f"{type(estimator).__name__} cannot be fitted: {error}") from error
            for warning in () if quiet else caught:
                log.warning(str(warning.message))

        self.scaler.fit(X)
        X = self._scaled(torch.from_numpy(X)).numpy()
        if self.reducer is not None:
            fit(self.reducer, X)
            X = self.reducer.transform(_shaped(X, self.reducer))
        fit(self.classifier, X)
        if not quiet and self.recipe.classifier["name"] == "stm":
            _name_a_collapse(self.classifier, self.recipe)
        return self

    @property
    def streams(self) -> bool:
        return self.reducer is None and is_builtin(self.classifier) and hasattr(self.classifier, "refit")

    def refit(self, batches: Iterable[Rows], y: np.ndarray, rows_per_event: float) -> None:
        """Solve again over events of the classes `y`, which come a batch at a time. The scale stays."""

        def blocks() -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
            first = 0
            for rows in batches:
                own, first = y[first + rows.event.numpy()], first + rows.n_events
                X, known = self._scaled(rows.values).flatten(1).numpy(), np.isin(own, self.shown)
                yield X[known], own[known], rows_per_event * _row_weights(rows)[known]

        with computing("fitting"):
            self.classifier.refit(blocks(), np.bincount(y, minlength=self.n_classes)[self.shown])

    def scores(self, rows: Rows) -> np.ndarray:
        """Return (event, class). NaN marks an event with no rows, and a class that training lacked."""
        scores = np.full((rows.n_events, self.n_classes), np.nan)
        if not len(rows.event):
            return scores
        X, decides = self._scaled(rows.values), hasattr(self.classifier, "decision_function")
        if self.reducer is None and is_builtin(self.classifier) and hasattr(self.classifier, "decide"):
            values = self.classifier.decide(X.flatten(1))  # on the rows' device
        else:
            table = X.cpu().numpy()
            if self.reducer is not None:
                table = self.reducer.transform(_shaped(table, self.reducer))
            method = self.classifier.decision_function if decides else self.classifier.predict_proba
            values = torch.tensor(method(_shaped(table, self.classifier))).to(X.device)
        values = values.double().reshape(len(X), -1)
        values = torch.cat([-values, values], 1) if values.shape[1] == 1 else values
        pooled = replace(rows, values=values).pooled().cpu().numpy()
        scores[:, self.shown] = pooled if decides else np.log(pooled + _FLOOR)
        return scores

    def _scaled(self, X: Tensor) -> Tensor:
        first = self.classifier if self.reducer is None else self.reducer
        return self.scaler.scaled(X, keep_missing=getattr(first, "accepts_missing", False))

    def export_state(self) -> State:
        return {
            "shown": self.shown,
            "scaler": self.scaler.export_state(),
            "reducer": None if self.reducer is None else self.reducer.export_state(),
            "classifier": self.classifier.export_state(),
        }

    def restore_state(self, state: State) -> Self:
        self.shown = state["shown"]
        self.scaler.restore_state(state["scaler"])
        if self.reducer is not None:
            self.reducer.restore_state(state["reducer"])
        self.classifier.restore_state(state["classifier"])
        return self


def _name_a_collapse(machine: Any, recipe: MemberRecipe) -> None:
    """Tell the user of a tensor machine whose rank limits nothing."""
    if not machine.is_linear_svm_:
        return
    if recipe.features["name"] == "tensor" and recipe.features["layout"] == "pool":
        advice = "name steady stations in features.stations"
    elif sum(size > 1 for size in machine.shape_) > 1:
        advice = "lower classifier.rank"
    else:
        advice = "choose features, and a reducer, that keep two modes or more"
    log.warning(
        "The tensor machine's rank limits nothing on these features, so it is an ordinary linear SVM. "
        f"For a low-rank weight, {advice}."
    )


def _row_weights(rows: Rows) -> np.ndarray:
    """Return weights that sum to 1 in each event, however many traces recorded it."""
    event = rows.event.numpy()
    weight = np.ones(len(event)) if rows.weight is None else rows.weight.numpy().astype(float)
    return weight / np.bincount(event, weight)[event]


def _shaped(X: np.ndarray, estimator: Any) -> np.ndarray:
    return X if getattr(estimator, "accepts_tensors", False) else X.reshape(len(X), -1)


def rows_of(rows: Rows, events: np.ndarray) -> Rows:
    """Return the rows of `events`, which are in rising order, as a batch of their own."""
    wanted = torch.from_numpy(events)
    keep = torch.isin(rows.event, wanted)
    weight = None if rows.weight is None else rows.weight[keep]
    return Rows(rows.values[keep], torch.searchsorted(wanted, rows.event[keep]), len(events), weight)
