"""A fitted scaler, reducer and classifier as the head of a network, from their own weights."""

from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import nn

from tremora.errors import TremoraError
from tremora.features.base import Rows
from tremora.learn.classic.kernel_ridge import KernelRidge
from tremora.learn.classic.pca import PCA
from tremora.learn.classic.svm import SVM
from tremora.learn.tensor.mpca import MPCA
from tremora.learn.tensor.stm import SupportTensorMachine
from tremora.nn.devices import seeded
from tremora.nn.heads import Head
from tremora.nn.heads.kernel_layer import KernelLayer
from tremora.nn.heads.linear_layer import LinearLayer
from tremora.tasks.events.table import TableClassifier

Affine = tuple[np.ndarray | None, np.ndarray]
"""A matrix, or None for the identity, and an offset."""

_NEVER = -1e4  # the score of a class that the classifier was not shown


def table_head(table: TableClassifier, shape: tuple[int, ...]) -> Head:
    """Return a head that gives the table's scores, or say which of its parts is no layer."""
    scaler, plain = table.scaler, table.recipe.scale == "none"
    # The head always centres. Where the table does not, the mean is added back.
    inputs = _reduced(table, scaler.mean_.ravel() if plain else np.zeros(scaler.mean_.size))
    with seeded(0):
        head = Head(_layer(table, shape, inputs), shape, by_channel=False)
    head.mean = torch.tensor(scaler.mean_).float().reshape(shape)
    head.scale = head.scale if plain else torch.tensor(scaler.scale_).float().reshape(shape)
    spread = torch.tensor(np.where(np.isfinite(scaler.scale_), scaler.scale_, 0)).float().reshape(shape)
    check = head.mean + spread * torch.randn(4, *shape, generator=torch.Generator().manual_seed(0))
    expected = table.scores(Rows(check.reshape(4, *scaler.mean_.shape), torch.arange(4), 4))[:, table.shown]
    with torch.no_grad():
        error = np.abs(head(check).numpy()[:, table.shown] - expected).max()
    if not error <= 1e-3 * max(np.abs(expected).max(), 1):  # a user's part may mean otherwise by those names
        raise _refusal(table.recipe.classifier["name"], "classifier")
    return head


def _reduced(table: TableClassifier, offset: np.ndarray) -> Affine:
    reducer = table.reducer
    if reducer is None:
        return None, offset
    if hasattr(reducer, "get_support"):
        kept = reducer.get_support(indices=True)
        return (kept[:, None] == np.arange(len(offset))).astype(float), offset[kept]
    if isinstance(reducer, MPCA):
        matrix = reduce(np.kron, [factor.T for factor in reducer.components_])
    elif isinstance(reducer, PCA) and reducer.whiten:
        matrix = reducer.components_ / reducer.spread()[:, None]
    elif isinstance(getattr(reducer, "components_", None), np.ndarray):
        matrix = reducer.components_
    else:
        raise _refusal((table.recipe.reduce or {})["name"], "reducer")
    return matrix, matrix @ (offset - np.ravel(getattr(reducer, "mean_", 0)))


def _layer(table: TableClassifier, shape: tuple[int, ...], inputs: Affine) -> nn.Module:
    machine, (matrix, offset) = table.classifier, inputs
    if isinstance(machine, KernelRidge):
        dual = machine.dual_coef_.T  # its kernel has a constant 1 added, and its centres are scaled
        state = {"dual": dual, "bias": dual.sum(1), "gamma": machine.scale_**2}
        return _kernel(
            table, shape, (matrix, offset - machine.mean_), machine.centres_ / machine.scale_, state
        )
    if isinstance(machine, SVM):
        pairs = machine.multiclass == "ovo" and len(table.shown) > 2
        options = {"kernel": machine.kernel, "degree": machine.degree, "pairs": pairs}
        if machine.kernel != "linear":
            state = {"dual": machine.dual_coef_, "bias": machine.intercept_}
            state |= {"gamma": machine.gamma_, "coef0": machine.coef0}
            return _kernel(table, shape, inputs, machine.support_vectors_, state, **options)
        if pairs:
            state = {"dual": np.eye(len(machine.coef_)), "bias": machine.intercept_}
            return _kernel(table, shape, inputs, machine.coef_, state, **options)
    if not (hasattr(machine, "coef_") and hasattr(machine, "intercept_")):
        raise _refusal(table.recipe.classifier["name"], "classifier")
    weight = np.reshape(machine.coef_, (np.size(machine.intercept_), -1))
    weight, bias = _by_class(
        table, weight if matrix is None else weight @ matrix, machine.intercept_ + weight @ offset
    )
    whole = matrix is None and len(table.shown) == table.n_classes
    if whole and isinstance(machine, SupportTensorMachine) and machine.shape_ == shape:
        layer = machine.to_layer()
        layer.load_parts(layer.parts(), bias)
    else:
        layer = LinearLayer(shape, table.n_classes)
        layer.load_parts([weight.reshape(-1, *shape)], bias)
    return layer


def _kernel(
    table: TableClassifier,
    shape: tuple[int, ...],
    inputs: Affine,
    centres: np.ndarray,
    state: dict[str, Any],
    **options: Any,
) -> KernelLayer:
    matrix, offset = inputs
    if not options.get("pairs"):
        state["dual"], state["bias"] = _by_class(table, state["dual"], state["bias"])
    elif len(table.shown) < table.n_classes:
        raise _refusal(table.recipe.classifier["name"], "classifier")
    layer = KernelLayer(
        shape, table.n_classes, len(centres), None if matrix is None else len(matrix), **options
    )
    state |= {"centres": centres, "offset": offset} | ({} if matrix is None else {"projection": matrix})
    layer.load_state_dict({key: torch.tensor(np.asarray(v, float)) for key, v in state.items()}, strict=False)
    return layer


def _by_class(table: TableClassifier, weight: np.ndarray, bias: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a row for each of the model's classes. Two classes share one machine."""
    if len(weight) == 1:
        weight, bias = np.concatenate([-weight, weight]), np.concatenate([-bias, bias])
    rows, offsets = np.zeros((table.n_classes, weight.shape[1])), np.full(table.n_classes, _NEVER)
    rows[table.shown], offsets[table.shown] = weight, bias
    return rows, offsets


def _refusal(name: str, kind: str) -> TremoraError:
    return TremoraError(
        f"The {kind} {name} is not linear and no kernel machine, so it is no layer of a network. Train with "
        "recipe=finetune, or with a linear, kernel or tensor classifier. A linear part of your own needs "
        "scikit-learn's coef_ and intercept_, or components_ and mean_."
    )
