"""Linear layers over a tensor of any order, whose weight is held as Tucker, CP or tensor-train factors."""

import math
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor, nn

from tremora.errors import TremoraError, log, suggest
from tremora.nn import multilinear as ml
from tremora.signal.passes import full_precision

Kind = Literal["tucker", "cp", "tt", "linear"]
Rank = int | Sequence[int]

_INITIAL_NORM = 0.5  # of each output's weight, so that inputs of unit variance start inside the margin


class WeightLayer(nn.Module):
    """Scores <Wₒ, x> + bₒ of an input (batch, *shape), where each output o has a weight of its own.

    Attributes:
        rank: the rank in use: one per mode (Tucker), one per bond (tensor train), one (CP) or none.
        bias: (n_outputs,).
    """

    kind: ClassVar[Kind]

    def __init__(self, shape: Sequence[int], n_outputs: int, rank: Rank = ()) -> None:
        super().__init__()
        if not len(shape) or not all(map(_is_count, (*shape, n_outputs))):
            raise TremoraError(
                f"A weight layer needs sizes of at least 1, but got shape {shape} and {n_outputs} outputs."
            )
        self.shape = tuple(map(int, shape))
        self.n_outputs = int(n_outputs)
        self.rank = allowed_rank(self.kind, self.shape, rank, log.warning)
        self.bias = nn.Parameter(torch.zeros(self.n_outputs))

    def forward(self, x: Tensor) -> Tensor:
        if tuple(x.shape[1:]) != self.shape:
            raise TremoraError(f"Expected a batch of tensors shaped {self.shape}, but got {tuple(x.shape)}.")
        return self._score(x) + self.bias

    def squared_norm(self) -> Tensor:
        """Return ‖Wₒ‖², (n_outputs,), from the factors and in their own precision."""
        with full_precision(self.bias):
            return self._squared_norm()

    def full_weight(self) -> Tensor:
        """Return the weight that the factors stand for: (n_outputs, *shape)."""
        with full_precision(self.bias):
            return self._full_weight().reshape(self.n_outputs, *self.shape)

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
            self.load_parts(self._decompose(weight.to(precise)), bias)

    def parts(self) -> list[Tensor]:
        """Return the parameters that make up the weight, each with the outputs on its first axis."""
        raise NotImplementedError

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

    def _score(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _squared_norm(self) -> Tensor:
        raise NotImplementedError

    def _full_weight(self) -> Tensor:
        raise NotImplementedError

    def _decompose(self, weight: Tensor) -> list[Tensor]:
        raise NotImplementedError


class LinearLayer(WeightLayer):
    """The full weight, with no limit on its rank."""

    kind = "linear"

    def __init__(self, shape: Sequence[int], n_outputs: int) -> None:
        super().__init__(shape, n_outputs)
        self.weight = self._random(*self.shape, fan=math.prod(self.shape) / _INITIAL_NORM**2)

    def parts(self) -> list[Tensor]:
        return [self.weight]

    def _score(self, x: Tensor) -> Tensor:
        return x.flatten(1) @ self.weight.flatten(1).T

    def _squared_norm(self) -> Tensor:
        return self.weight.flatten(1).square().sum(1)

    def _full_weight(self) -> Tensor:
        return self.weight

    def _decompose(self, weight: Tensor) -> list[Tensor]:
        return [weight]


class TuckerLayer(WeightLayer):
    """W = core ×₁ U₁ … ×ₙ Uₙ. `rank` is one number for all modes, or one per mode.

    Attributes:
        factors: Uₖ, each (n_outputs, Iₖ, Rₖ).
        core: (n_outputs, R₁, …, Rₙ).
    """

    kind = "tucker"

    def __init__(self, shape: Sequence[int], n_outputs: int, rank: Rank) -> None:
        super().__init__(shape, n_outputs, rank)
        self.factors = nn.ParameterList(
            torch.linalg.qr(torch.randn(self.n_outputs, size, r))[0].contiguous()
            for size, r in zip(self.shape, self.rank, strict=True)
        )
        self.core = self._random(*self.rank, fan=math.prod(self.rank) / _INITIAL_NORM**2)

    def parts(self) -> list[Tensor]:
        return [*self.factors, self.core]

    def _score(self, x: Tensor) -> Tensor:
        return ml.tucker_score(x, self.core, list(self.factors))

    def _squared_norm(self) -> Tensor:
        weighted = ml.tucker_full(self.core, [factor.mT @ factor for factor in self.factors])
        return (weighted * self.core).flatten(1).sum(1)

    def _full_weight(self) -> Tensor:
        return ml.tucker_full(self.core, list(self.factors))

    def _decompose(self, weight: Tensor) -> list[Tensor]:
        core, factors = ml.tucker_decompose(weight, self.rank)
        return [*factors, core]


class CPLayer(WeightLayer):
    """W = Σᵣ u₁ᵣ ∘ … ∘ uₙᵣ, a sum of `rank` outer products (PARAFAC).

    Attributes:
        factors: each (n_outputs, Iₖ, rank).
    """

    kind = "cp"

    def __init__(self, shape: Sequence[int], n_outputs: int, rank: Rank) -> None:
        super().__init__(shape, n_outputs, rank)
        (terms,) = self.rank
        length = (_INITIAL_NORM / math.sqrt(terms)) ** (1 / len(self.shape))
        self.factors = nn.ParameterList(
            length * nn.functional.normalize(torch.randn(self.n_outputs, size, terms), dim=1)
            for size in self.shape
        )

    def parts(self) -> list[Tensor]:
        return list(self.factors)

    def _score(self, x: Tensor) -> Tensor:
        return ml.cp_score(x, self.parts())

    def _squared_norm(self) -> Tensor:
        return ml.cp_gram(self.parts()).sum((1, 2))

    def _full_weight(self) -> Tensor:
        first, *others = self.parts()
        return first @ ml.khatri_rao(others).mT if others else first.sum(2)

    def _decompose(self, weight: Tensor) -> list[Tensor]:
        return ml.cp_decompose(weight, self.rank[0])


class TTLayer(WeightLayer):
    """W[i₁, …, iₙ] = G₁[i₁] ⋯ Gₙ[iₙ], a tensor train. `rank` is one number, or one per bond (n − 1).

    Attributes:
        cores: Gₖ, each (n_outputs, Rₖ₋₁, Iₖ, Rₖ), with R₀ = Rₙ = 1.
    """

    kind = "tt"

    def __init__(self, shape: Sequence[int], n_outputs: int, rank: Rank) -> None:
        super().__init__(shape, n_outputs, rank)
        bonds = (1, *self.rank, 1)
        scale = _INITIAL_NORM ** (1 / len(self.shape))
        self.cores = nn.ParameterList(
            scale
            * torch.linalg.qr(torch.randn(self.n_outputs, q * size, r))[0]
            .contiguous()
            .unflatten(1, (q, size))
            for q, size, r in zip(bonds, self.shape, bonds[1:], strict=False)
        )

    def parts(self) -> list[Tensor]:
        return list(self.cores)

    def _score(self, x: Tensor) -> Tensor:
        return ml.tt_score(x, self.parts())

    def _squared_norm(self) -> Tensor:
        gram = self.bias.new_ones(self.n_outputs, 1, 1)
        for core in self.cores:
            gram = core.flatten(1, 2).mT @ ml.mode_product(core, gram, 0).flatten(1, 2)
        return gram[:, 0, 0]

    def _full_weight(self) -> Tensor:
        return ml.tt_chain(self.parts())

    def _decompose(self, weight: Tensor) -> list[Tensor]:
        return ml.tt_decompose(weight, self.rank)


def make_layer(kind: Kind, shape: Sequence[int], n_outputs: int, rank: Rank = ()) -> WeightLayer:
    """Return a weight layer by name. The linear one ignores `rank`."""
    factored: dict[str, Callable[..., WeightLayer]] = {"tucker": TuckerLayer, "cp": CPLayer, "tt": TTLayer}
    if kind == "linear":
        return LinearLayer(shape, n_outputs)
    if kind not in factored:
        raise TremoraError(f'There is no weight layer "{kind}". {suggest(str(kind), [*factored, "linear"])}')
    return factored[kind](shape, n_outputs, rank)


def allowed_rank(
    kind: Kind, shape: tuple[int, ...], rank: Rank, notify: Callable[[str], None] | None = None
) -> tuple[int, ...]:
    """Return `rank` as a tuple, lowered wherever a higher one could express no further weight."""
    if kind == "linear":
        return ()
    name, count, choices = {
        "tucker": ("Tucker", len(shape), f"one whole number, or one per mode ({len(shape)})"),
        "tt": ("tensor-train", len(shape) - 1, f"one whole number, or one per bond ({len(shape) - 1})"),
        "cp": ("CP", 1, "one whole number"),
    }[kind]
    given: tuple[Any, ...] = tuple(rank) if hasattr(rank, "__iter__") else (rank,) * count
    sizes = " × ".join(map(str, shape))
    if len(given) != count or not all(map(_is_count, given)):
        raise TremoraError(f"The {name} rank of a {sizes} tensor must be {choices}, from 1 up; got {rank}.")
    asked = tuple(map(int, given))
    ranks = list(asked)
    if kind == "cp":
        ranks = [min(asked[0], math.prod(shape) // max(shape))]
    elif kind == "tucker":
        ranks = list(map(min, asked, shape))
        ranks = [
            min(r, math.prod(ranks) // r) for r in ranks
        ]  # an unfolding of the core has that many columns
    else:
        for k in range(count):
            ranks[k] = min(ranks[k], shape[k] * (ranks[k - 1] if k else 1))
        for k in reversed(range(count)):
            ranks[k] = min(ranks[k], shape[k + 1] * (ranks[k + 1] if k + 1 < count else 1))
    if notify and tuple(ranks) != asked:
        used = ranks[0] if count == 1 else ranks
        notify(f"The {name} rank {rank} is more than a {sizes} tensor allows. Using {used}.")
    return tuple(ranks)


def _is_count(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 1
