"""The support tensor machine: a linear SVM whose weight is a tensor of low rank."""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cache, partial
from numbers import Integral, Real
from typing import Any, Literal, Self

import numpy as np
import torch
from scipy.special import softmax
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, check_consistent_length, check_random_state, column_or_1d
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted, validate_data

from tremora.config.unused import Rule
from tremora.data.splits import grouped_folds
from tremora.learn.arrays import FLOATS, check_setting, stored_array, stored_classes, training_data
from tremora.learn.fusion import fit_softmax
from tremora.learn.tensor import search
from tremora.learn.tensor.exact import fit_exact, is_convex
from tremora.learn.tensor.gradient import fit_gradient
from tremora.learn.tensor.inputs import check_shape, chunks, flatten_rows, stored_sizes, training_shape
from tremora.learn.tensor.problem import HingeProblem, Outcome
from tremora.learn.tensor.smooth import smooth_start
from tremora.learn.tensor.weights import canonical_parts, rescale, seeded_layer, start_from
from tremora.nn.heads import HeadSettings, WeightLayer, allowed_rank
from tremora.nn.heads.base import Notify, Shape
from tremora.state import State

_SEARCH_TOL = 1e-2  # held-out scores settle long before the objective does


@dataclass(eq=False, repr=False)
class SupportTensorMachine(ClassifierMixin, BaseEstimator):
    """Minimise ½‖W‖² + C Σᵢ max(0, 1 − yᵢ(<W, Xᵢ> + b)) over tensors W of low rank, one class against all.

    X is (event, *shape) for tensors of any order, or (event, feature) with `shape`.

    The exact solver fixes all factors but one, which leaves an SVM, and so never raises the objective. It
    starts from the leading singular vectors of a ridge solution, and runs twice: once as it is, and once
    after all factors have been moved together on a rounded hinge. Each class keeps its better result. A
    square Tucker factor has no step of its own, since the core's covers it.

    "auto" searches C in steps of √10 at rank 3, and then the ranks 1, 2, 3, 5, 8, 12, 20 and 32, each for as
    long as the held-out log loss improves. It takes the smallest value within 1% of the best.

    Args:
        decomposition: the form of W. "tucker" is the support Tucker machine (STuM), "cp" the support PARAFAC
            machine (SPM), "rank1" one outer product (it ignores `rank`) and "tt" a tensor train.
        rank: one number, or one per mode (Tucker) or bond (tensor train). One that is too high is lowered
            with a warning. "auto" chooses by inner cross-validation, for each mode or bond by itself.
        C: the cost of a margin violation, as in `SVC`, or "auto". For standardised features, try 3 over
            their number.
        shape: how to fold each row, in C order.
        solver: "exact" alternates between SVMs. "gradient" runs Adam, and reads X a batch at a time, so X may
            be a memory-mapped array larger than memory.
        class_weight: "balanced" or a weight per label. It weighs that class's events in every machine.
        probability: calibrate `predict_proba` by inner cross-validation.
        n_init: starts, of which each class keeps its best. The first is spectral and the others random.
        max_iter: the most sweeps over the factors (exact) or passes over the events (gradient).
        tol: stop when one of those lowers the objective by less than this share.
        n_folds: the number of inner folds.
        learning_rate, batch_size: of the gradient solver. The rate is relative to each factor's values.
        device: where to fit, such as "cuda". The fitted attributes are NumPy arrays.
        random_state: the seed of its random choices. In a recipe, None takes the run's `seed`.

    Attributes:
        coef_: the full weights, (machine, *shape_). There is a machine per class, but only one for two
            classes, which is positive for the second.
        intercept_: (machine,).
        factors_: one array per mode, (machine, Iₖ, Rₖ), strongest column first; for a tensor train its cores,
            (machine, Rₖ₋₁, Iₖ, Rₖ).
        core_: (machine, *rank_) for Tucker, else None.
        rank_, C_: the values in use.
        is_linear_svm_: whether that rank limits nothing, so that the machine is the linear SVM.
        n_weights_: the numbers that each machine's factors hold.
        objective_: (machine,), at the end of the fit.
        objective_curve_: their sum at the start and after each step.
        cv_results_: the "rank", "C" and held-out "log_loss" of each candidate that "auto" tried.
    """

    accepts_tensors = True

    decomposition: Literal["tucker", "cp", "rank1", "tt"] = "tucker"
    rank: int | Sequence[int] | Literal["auto"] = 3
    C: float | Literal["auto"] = 1.0
    _: KW_ONLY
    shape: Sequence[int] | None = None
    solver: Literal["exact", "gradient"] = "exact"
    class_weight: Literal["balanced"] | dict[int | str, float] | None = None
    probability: bool = False
    n_init: int = 1
    max_iter: int = 200
    tol: float = 1e-3
    n_folds: int = 3
    learning_rate: float = 0.03
    batch_size: int = 256
    device: str = "cpu"
    random_state: int | None = None

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        groups: Any = None,
        init: "WeightLayer | SupportTensorMachine | None" = None,
    ) -> Self:
        """Fit the machines.

        Args:
            groups: events that inner cross-validation must keep on one side.
            init: a layer with an output per class, or a fitted machine, of any decomposition and rank. Its
                weight replaces the spectral start.
        """
        check_setting(self, "decomposition", "tucker", "cp", "rank1", "tt")
        check_setting(self, "C", Real, "auto")
        check_setting(self, "solver", "exact", "gradient")
        check_setting(self, "class_weight", "balanced", dict, None)
        check_setting(self, "probability", bool, np.bool_)
        check_setting(self, "n_init max_iter batch_size", Integral)
        check_setting(self, "n_folds", Integral, minimum=2)
        check_setting(self, "tol", Real, minimum=0)
        check_setting(self, "learning_rate", Real)
        if isinstance(init, SupportTensorMachine):
            init = init.to_layer()
        problem, labels, rows = self._problem(X, y, sample_weight)
        seed = int(check_random_state(self.random_state).randint(2**31 - self.n_init))
        if groups is not None:
            check_consistent_length(groups, problem.X)
            groups = column_or_1d(groups)[rows]
        self.rank_, C, self._gain = self._tune(problem, labels, groups, seed)
        layer, outcome = self._solve(replace(problem, C=C), self.rank_, seed, self.tol, self.n_init, init)
        if not outcome.converged.all():
            warnings.warn(
                f"The objective was still falling after {outcome.iterations.max()} iterations. "
                "Raise max_iter or tol, lower C, or standardise the features.",
                ConvergenceWarning,
                stacklevel=2,
            )
        self.C_ = C / problem.scale**2 if self.C == "auto" else float(self.C)
        self.n_iter_ = int(outcome.iterations.max())
        self.objective_ = outcome.objective[-1] / problem.scale**2
        self.objective_curve_ = outcome.objective.sum(1) / problem.scale**2
        rescale(layer.cpu(), 1 / problem.scale, -problem.mean / problem.scale)
        self._keep(canonical_parts(layer), layer.bias.detach().numpy())
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """Return <W, X> + b: (event, class), or (event,) for two classes."""
        check_is_fitted(self)
        X, found = flatten_rows(X)
        check_shape(self, found, self.shape_, self._input_shape)
        X = validate_data(self, X, dtype=FLOATS, reset=False)
        weight = self.coef_.reshape(len(self.coef_), -1).T
        scores = np.concatenate([X[run] @ weight for run in chunks(len(X), self.shape_)]) + self.intercept_
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def decide(self, X: torch.Tensor) -> torch.Tensor:
        """Return the decision values (row, machine) of flat rows that are known to fit, on their device."""
        weight, bias = (torch.tensor(x).to(X.device, torch.float64) for x in (self.coef_, self.intercept_))
        return X.double() @ weight.flatten(1).T + bias

    def predict(self, X: Any) -> np.ndarray:
        best = _per_class(self.decision_function(X)).argmax(1)
        return self.classes_[best]

    @available_if(lambda self: self.probability)
    def predict_proba(self, X: Any) -> np.ndarray:
        """Return a softmax of the decision values, at the temperature that fitted held-out events best."""
        scores = _per_class(self.decision_function(X))
        if self._gain is None:
            raise ValueError("This machine was fitted with probability=False. Fit it again.")
        return softmax(self._gain * scores, axis=1)

    @property
    def feature_importances_(self) -> np.ndarray:
        """Each flattened feature's share of the squared weights. It suits standardised features."""
        check_is_fitted(self)
        squares = np.square(self.coef_).sum(0).ravel()
        return squares / (squares.sum() or 1)

    def to_layer(self) -> WeightLayer:
        """Return the machines as a float32 layer on the CPU, with one output per class even for two."""
        check_is_fitted(self)
        parts, bias = self._parts(), self.intercept_
        if len(self.classes_) == 2:
            parts = [*(np.concatenate([p, p]) for p in parts[:-1]), np.concatenate([-parts[-1], parts[-1]])]
            bias = np.concatenate([-bias, bias])
        layer = seeded_layer(self._fitted_kind, self.shape_, len(bias), self.rank_)
        layer.load_parts(parts, bias)
        return layer.float()

    def export_state(self) -> State:
        check_is_fitted(self)
        return {
            "classes": self.classes_.tolist(),
            "shape": list(self.shape_),
            "input_shape": list(self._input_shape or self.shape_),
            "rank": list(self.rank_),
            "C": self.C_,
            "gain": self._gain,
            "parts": {str(k): part for k, part in enumerate(self._parts())},
            "intercept": self.intercept_,
        }

    def restore_state(self, state: State) -> Self:
        self.classes_ = stored_classes(state)
        self._input_shape: tuple[int, ...] | None
        self.shape_, self._input_shape, self.rank_ = (
            stored_sizes(state, key) for key in ("shape", "input_shape", "rank")
        )
        C, gain = state.get("C"), state.get("gain")
        if not all(isinstance(v, int | float) and 0 < v < math.inf for v in (C, 1 if gain is None else gain)):
            raise ValueError('"C" and "gain" should be positive numbers.')
        self.C_, self._gain, self.n_features_in_ = state["C"], gain, math.prod(self.shape_)
        machines = 1 if len(self.classes_) == 2 else len(self.classes_)
        if not self.shape_ or machines * self.n_features_in_ > 1 << 28:
            raise ValueError(f'"shape" cannot be {self.shape_}.')
        if allowed_rank(self._kind, self.shape_, self.rank_) != self.rank_:
            raise ValueError(f'"rank" {self.rank_} does not suit shape {self.shape_}.')
        with torch.device("meta"):  # learn the shapes before trusting the file with any memory
            shapes = [p.shape for p in seeded_layer(self._kind, self.shape_, machines, self.rank_).parts()]
        parts = [stored_array(state.get("parts", {}), str(k), tuple(s)) for k, s in enumerate(shapes)]
        self._keep(parts, stored_array(state, "intercept", (machines,)))
        return self

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags

    @property
    def _kind(self) -> str:
        return "cp" if self.decomposition == "rank1" else self.decomposition

    def _parts(self) -> list[np.ndarray]:
        return self.factors_ if self.core_ is None else [*self.factors_, self.core_]

    def _keep(self, parts: list[np.ndarray], bias: np.ndarray) -> None:
        self._fitted_kind, self.intercept_ = self._kind, bias
        self.core_: np.ndarray | None = parts[-1] if self._kind == "tucker" else None
        self.factors_: list[np.ndarray] = parts if self.core_ is None else parts[:-1]
        self.n_weights_ = sum(part[0].size for part in parts)
        layer = seeded_layer(self._kind, self.shape_, len(bias), self.rank_)
        layer.load_parts([torch.tensor(part) for part in parts])
        self.coef_, self.is_linear_svm_ = layer.full_weight().detach().numpy(), is_convex(layer)

    def _problem(self, X: Any, y: Any, sample_weight: Any) -> tuple[HingeProblem, np.ndarray, np.ndarray]:
        """Return the problem of the rows that have weight, their class numbers, and which rows those are."""
        X, found = flatten_rows(X)
        X, y, weight = training_data(self, X, y, sample_weight)
        self.shape_, self._input_shape = training_shape(found, self.shape, X.shape[1]), found
        rows = np.flatnonzero(weight)
        self.classes_, labels = np.unique(y[rows], return_inverse=True)
        by_class = compute_class_weight(
            self.class_weight, classes=self.classes_, y=y[rows], sample_weight=weight[rows]
        )
        if len(self.classes_) < 2:
            raise ValueError("The events that have weight must be of two or more classes, but got 1 class.")
        if not np.all(np.isfinite(by_class) & (by_class > 0)):
            raise ValueError(f"Every class_weight must be positive, but got {self.class_weight}.")
        sign = np.where(labels == np.arange(len(self.classes_))[:, None], 1.0, -1.0)
        sign = sign[1:] if len(self.classes_) == 2 else sign
        problem = HingeProblem.of(X, rows, self.shape_, sign, weight[rows] * by_class[labels], self._device())
        return problem.loaded() if self.solver == "exact" else problem, labels, rows

    def _device(self) -> torch.device:
        try:
            return torch.zeros(0, dtype=torch.float64, device=self.device).device
        except (RuntimeError, AssertionError, TypeError) as error:
            raise ValueError(f'Cannot fit on device "{self.device}": {error}') from error

    def _tune(
        self, problem: HingeProblem, labels: np.ndarray, groups: np.ndarray | None, seed: int
    ) -> tuple[tuple[int, ...], float, float | None]:
        """Return the rank, C for the scaled data, and the softmax's gain if probabilities are wanted."""
        ranks, first_rank = search.candidate_ranks(self._kind, self.shape_)
        if self.decomposition == "rank1":
            ranks, first_rank = [(1,)], 0
        elif not isinstance(self.rank, str):
            # A vector has no rank to limit, so flat data are no cause for a warning.
            notify = partial(warnings.warn, stacklevel=4) if len(self.shape_) > 1 else None
            ranks, first_rank = [allowed_rank(self._kind, self.shape_, self.rank, notify)], 0
        costs, first_cost = search.candidate_costs(self.shape_)
        if self.C != "auto":
            costs, first_cost = [self.C * problem.scale**2], 0
        self.cv_results_: list[dict[str, Any]] = []
        if len(ranks) == len(costs) == 1 and not self.probability:
            return ranks[0], costs[0], None
        folds = [f for f in grouped_folds(labels, groups, self.n_folds, seed) if np.ptp(labels[f[0]])]
        if not folds:
            warnings.warn(
                "Too few events or groups for inner cross-validation: nothing is tuned.", stacklevel=3
            )
            return ranks[first_rank], costs[first_cost], 1.0 if self.probability else None
        held = np.concatenate([test for _, test in folds])

        @cache
        def validate(rank: tuple[int, ...], C: float) -> tuple[float, float]:
            scores = []
            for train, test in folds:
                part = replace(problem.subset(train), C=C)
                present = part.sign.amax(1) > 0
                layer, _ = self._solve(
                    replace(part, sign=part.sign[present]), rank, seed, _SEARCH_TOL, None, None
                )
                values = torch.full_like(problem.sign[:, test], -1.0)  # for a class that the fold lacks
                values[present] = problem.subset(test).scores(layer)
                scores.append(_per_class(values.T.squeeze(1).cpu().numpy()))
            weight = problem.weight[held].cpu().numpy()
            (gain,), _, loss = fit_softmax(np.concatenate(scores)[None], labels[held], False, weight=weight)
            self.cv_results_.append({"rank": rank, "C": C / problem.scale**2, "log_loss": float(loss)})
            return float(gain), loss

        C = search.walk(costs, first_cost, lambda C: validate(ranks[first_rank], C)[1])
        rank = search.walk(ranks, first_rank, lambda rank: validate(rank, C)[1])
        if len(ranks) > 1:
            rank = search.by_mode(self._kind, self.shape_, rank, lambda rank: validate(rank, C)[1])
        return rank, C, validate(rank, C)[0] if self.probability else None

    def _solve(
        self,
        problem: HingeProblem,
        rank: tuple[int, ...],
        seed: int,
        tol: float,
        n_init: int | None,
        init: WeightLayer | None,
    ) -> tuple[WeightLayer, Outcome]:
        """Return a layer for the scaled data that holds each machine's best of `n_init` starts.

        The exact solver runs its first start both with smoothing and without. With no `n_init` there is one
        run in all, which is enough to compare candidates.
        """

        def attempt(start: int, smooth: bool = True) -> tuple[WeightLayer, Outcome]:
            layer = seeded_layer(self._kind, self.shape_, len(problem.sign), rank, seed + start)
            layer.to(problem.sign.device)
            if start == 0 and init is not None:
                start_from(layer, init)
                rescale(layer, problem.scale, problem.mean)
            elif start == 0:
                layer.load_weight(*problem.ridge())
            if self.solver == "exact":
                if smooth and not is_convex(layer):
                    smooth_start(problem, layer, tol)
                return layer, fit_exact(problem, layer, self.max_iter, tol)
            layer.load_parts(canonical_parts(layer))
            layer.to(problem.read(slice(1)).dtype)
            random = np.random.RandomState(seed + start)
            result = fit_gradient(
                problem, layer, self.max_iter, tol, self.learning_rate, self.batch_size, random
            )
            return layer.double(), result

        best, outcome = attempt(0)
        others = [(start, True) for start in range(1, n_init or 1)]
        if self.solver == "exact" and n_init:  # at a high C, smoothing can lead to the worse local solution
            others.append((0, False))
        for start, smooth in () if is_convex(best) else others:
            layer, other = attempt(start, smooth)
            lower, outcome = outcome.best_with(other)
            for kept, new in zip(best.parameters(), layer.parameters(), strict=True):
                kept.data[lower] = new.data[lower]
        return best, outcome

    def unused_settings(self) -> Iterator[Rule]:
        tuned = "auto" in (self.C, self.rank) or self.probability
        yield "learning_rate batch_size", self.solver == "exact", "the solver is exact"
        yield "rank", self.decomposition == "rank1", "the decomposition is rank1"
        yield "n_folds", not tuned, "neither rank nor C is auto"

    def fitted_to(self, shape: Shape, notify: Notify) -> dict[str, Any]:
        """Return the rank that tensors of `shape` allow, unless fitting is to choose it."""
        shape = tuple(self.shape or shape)
        if isinstance(self.rank, str) or self.decomposition == "rank1" or len(shape) == 1:
            return {}
        return HeadSettings(self._kind, self.rank).fitted_to(shape, notify)


def _per_class(scores: np.ndarray) -> np.ndarray:
    return np.column_stack([-scores, scores]) if scores.ndim == 1 else scores
