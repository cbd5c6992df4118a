"""The base of the linear layers over a tensor of any order, whose weight may be held as factors."""

import copy
import math
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from tremora.errors import TremoraError, log
from tremora.signal.passes import full_precision

Shape = tuple[int, ...]
Rank = int | Sequence[int]
Notify = Callable[[str], None] | None

INITIAL_NORM = 0.5  # of each output's weight, so that inputs of unit variance start inside the margin
_FIT_STEPS = 200


class WeightLayer(nn.Module):
    """Scores <Wₒ, x> + bₒ of an input (batch, *shape), where each output o has a weight of its own.

    A subclass makes its parameters and defines `compose`. For speed it may also define `inner_product`,
    `factor_norm` and `decompose`; and `rank_count` and `useful_rank` if its rank is not any one number.

    Attributes:
        kind, title: its name in a config, and in messages.
        rank: the rank in use: one per mode (Tucker), one per bond (tensor train), one (CP) or none.
        bias: (n_outputs,).
    """

    kind: ClassVar[str] = ""
    title: ClassVar[str] = ""

    def __init__(self, shape: Sequence[int], n_outputs: int, rank: Rank = 1) -> None:
        super().__init__()
        if not len(shape) or not all(map(_is_count, (*shape, n_outputs))):
            raise TremoraError(
                f"A weight layer needs sizes of at least 1, but got shape {shape} and {n_outputs} outputs."
            )
        self.shape = tuple(map(int, shape))
        self.n_outputs = int(n_outputs)
        self.rank = self.allowed_rank(self.shape, rank, log.warning)
        self.bias = nn.Parameter(torch.zeros(self.n_outputs))

    def forward(self, x: Tensor) -> Tensor:
        if tuple(x.shape[1:]) != self.shape:
            raise TremoraError(f"Expected a batch of tensors shaped {self.shape}, but got {tuple(x.shape)}.")
        return self.inner_product(x) + self.bias

    def squared_norm(self) -> Tensor:
        """Return ‖Wₒ‖², (n_outputs,), from the factors and in their own precision."""
        with full_precision(self.bias):
            return self.factor_norm()

    def full_weight(self) -> Tensor:
        """Return the weight that the factors stand for: (n_outputs, *shape)."""
        with full_precision(self.bias):
            return self.compose().reshape(self.n_outputs, *self.shape)

    @torch.no_grad()
    def load_weight(self, weight: Any, bias: Any = None) -> None:
        """Set the factors to their closest fit of a full weight (n_outputs, *shape), and set the bias."""
        weight = torch.as_tensor(weight, device=self.bias.device)
        if tuple(weight.shape) != (self.n_outputs, *self.shape):
            raise TremoraError(
                f"Expected a weight shaped {(self.n_outputs, *self.shape)}, but got {tuple(weight.shape)}."
            )
        precise = torch.float32 if weight.device.type == "mps" else torch.float64
        with full_precision(self.bias):
            self.load_parts(self.decompose(weight.to(precise)), bias)

    def parts(self) -> list[Tensor]:
        """Return the parameters that make up the weight, each with the outputs on its first axis."""
        return [part for part in self.parameters() if part is not self.bias]

    @torch.no_grad()
    def load_parts(self, parts: Sequence[Any], bias: Any = None) -> None:
        """Copy in values shaped like `parts()`, and the bias unless it is None."""
        pairs = list(zip(self.parts(), parts, strict=True)) + ([] if bias is None else [(self.bias, bias)])
        for parameter, value in pairs:
            value = torch.as_tensor(value)
            if value.shape != parameter.shape:
                raise TremoraError(f"Expected shape {tuple(parameter.shape)}, but got {tuple(value.shape)}.")
            parameter.copy_(value)

    def extra_repr(self) -> str:
        return f"shape={self.shape}, n_outputs={self.n_outputs}" + (
            f", rank={self.rank}" if self.rank else ""
        )

    def _random(self, *shape: int, fan: float) -> nn.Parameter:
        return nn.Parameter(torch.randn(self.n_outputs, *shape) / math.sqrt(fan))

    def compose(self) -> Tensor:
        """Return the weight from its parts, with the outputs first and its values in the input's order."""
        raise NotImplementedError

    def inner_product(self, x: Tensor) -> Tensor:
        """Return <Wₒ, x>, (batch, n_outputs)."""
        return x.flatten(1) @ self.compose().flatten(1).T

    def factor_norm(self) -> Tensor:
        """Return ‖Wₒ‖², (n_outputs,)."""
        return self.compose().flatten(1).square().sum(1)

    @torch.enable_grad()
    def decompose(self, weight: Tensor) -> list[Tensor]:
        """Return the parts that fit `weight` best: here by L-BFGS, starting from the present ones."""
        fit = copy.deepcopy(self).to(weight.dtype).requires_grad_()
        gain = weight.norm() / fit.full_weight().detach().norm().clamp_min(1e-30)
        fit.load_parts([part * gain ** (1 / len(fit.parts())) for part in fit.parts()])  # start at its size
        optimizer = torch.optim.LBFGS(fit.parts(), max_iter=_FIT_STEPS, line_search_fn="strong_wolfe")

        def relative_error() -> Tensor:
            optimizer.zero_grad()
            error = (fit.full_weight() - weight).square().sum() / weight.square().sum().clamp_min(1e-30)
            error.backward()
            return error

        optimizer.step(relative_error)
        return [part.detach() for part in fit.parts()]

    @classmethod
    def allowed_rank(cls, shape: Shape, rank: Rank, notify: Notify = None) -> tuple[int, ...]:
        """Return `rank` as a tuple, lowered wherever a higher one could express no further weight."""
        (count, each), sizes = cls.rank_count(shape), " × ".join(map(str, shape))
        name = cls.title or cls.__name__
        given: list[Any] = list(rank) if hasattr(rank, "__iter__") else [rank] * count
        if len(given) != count or not all(map(_is_count, given)):
            choices = "one whole number" + (f", or one per {each} ({count})" if each else "")
            raise TremoraError(
                f"The {name} rank of a {sizes} tensor must be {choices}, from 1 up; got {rank}."
            )
        used = cls.useful_rank(shape, list(map(int, given)))
        if notify and used != given:
            shown = used[0] if count == 1 else used
            notify(f"The {name} rank {rank} is more than a {sizes} tensor allows. Using {shown}.")
        return tuple(used)

    @staticmethod
    def rank_count(shape: Shape) -> tuple[int, str]:
        """Return how many numbers the rank has and, if there can be several, what each belongs to."""
        return 1, ""

    @staticmethod
    def useful_rank(shape: Shape, rank: list[int]) -> list[int]:
        """Return the least rank that expresses every weight which `rank` does."""
        return rank


def _is_count(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 1
