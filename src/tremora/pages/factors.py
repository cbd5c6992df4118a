"""Which stations, components and features decide each class of a tensor classifier."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import matplotlib
import numpy as np
import torch
from matplotlib.figure import Figure

from tremora.errors import TremoraError
from tremora.learn.tensor.mpca import MPCA
from tremora.learn.tensor.stm import SupportTensorMachine
from tremora.model.model import Model
from tremora.nn import multilinear as ml
from tremora.nn.heads import WeightLayer
from tremora.pages.render import FIGURE_STYLE, plain_hertz
from tremora.tasks.events.members import InheritedMember

_MOST_LABELS = 64


class ModeProfile(NamedTuple):
    """Both are (class, index along the mode).

    Attributes:
        share: of the class's squared weight; each row sums to 1.
        factor: this mode's unit vector in the outer product closest to the weight. Only the longest mode's
            vector carries the sign: in the others, the largest entry is positive.
    """

    share: np.ndarray
    factor: np.ndarray


@torch.no_grad()
def mode_profiles(
    source: SupportTensorMachine | WeightLayer, reducer: MPCA | None = None
) -> list[ModeProfile]:
    """Summarise the weight along each mode. With the MPCA that fed it, these are the modes before MPCA."""
    layer = source if isinstance(source, WeightLayer) else source.to_layer()
    weight = layer.full_weight().cpu().double()
    if reducer is not None:
        if reducer.n_components_ != layer.shape:
            raise TremoraError(
                f"The MPCA gives shape {reducer.n_components_}, but the weight has {layer.shape}."
            )
        weight = ml.tucker_full(
            weight, [torch.tensor(u).expand(len(weight), -1, -1) for u in reducer.components_]
        )
    order = weight.ndim - 1
    core, factors = ml.tucker_decompose(weight, (1,) * order)
    sign, longest = core.reshape(-1, 1, 1).sign(), int(np.argmax(weight.shape[1:]))
    for k, factor in enumerate(factors):
        if k != longest:
            flip = factor.take_along_dim(factor.abs().argmax(1, keepdim=True), 1).sign()
            factors[k], sign = factor * flip, sign * flip
    factors[longest] = factors[longest] * sign
    squares = [ml.unfold(weight, k).square().sum(2) for k in range(order)]
    return [
        ModeProfile((s / s.sum(1, keepdim=True).clamp_min(1e-300)).numpy(), factor[..., 0].numpy())
        for s, factor in zip(squares, factors, strict=True)
    ]


def plot_factors(
    source: SupportTensorMachine | WeightLayer | Model,
    modes: Mapping[str, Sequence[str]] | None = None,
    classes: Sequence[str] | None = None,
    reducer: MPCA | None = None,
) -> Figure:
    """Draw each class's share of the weight along every mode, above its leading factor.

    Args:
        source: a fitted machine or a network's head. Weights compare fairly only on standardised features.
            Or a model, whose first factored member then gives all the other arguments.
        modes: each mode's name and labels, as `FeatureSet.modes()` gives them.
        classes: their names, in the order of the outputs.
        reducer: the fitted MPCA between the features and `source`, if there is one.
    """
    if isinstance(source, Model):
        for _, arguments in factored_members(source):
            return plot_factors(*arguments)
        raise TremoraError("This model has no factored weight. Train one with recipe=multichannel or stum.")
    profiles = mode_profiles(source, reducer)
    count, sizes = len(profiles[0].share), [profile.share.shape[1] for profile in profiles]
    if modes is None:
        modes = {f"mode {k + 1}": [str(i) for i in range(size)] for k, size in enumerate(sizes)}
    if classes is None:
        classes = [str(c) for c in (range(count) if isinstance(source, WeightLayer) else source.classes_)]
    if [len(labels) for labels in modes.values()] != sizes or len(classes) != count:
        raise TremoraError(
            f"The weight has {count} classes and shape {tuple(sizes)}, but the labels name {len(classes)} "
            f"classes and shape {tuple(map(len, modes.values()))}."
        )
    panels = list(zip(modes.items(), profiles, strict=True))
    panels = [panel for panel in panels if len(panel[0][1]) > 1] or panels[-1:]  # one index decides nothing
    widths = [0.5 + 0.125 * min(len(labels), _MOST_LABELS) for (_, labels), _ in panels]
    with matplotlib.rc_context(FIGURE_STYLE):
        figure = Figure(figsize=(2.6 + sum(widths), 2.4 + 0.46 * max(count, 4)))
        axes = figure.subplots(2, len(panels), sharex="col", sharey=True, width_ratios=widths, squeeze=False)
        for (top, bottom), ((name, labels), (share, factor)) in zip(axes.T, panels, strict=True):
            # Each panel spans its own range, or a long mode's small values would not show.
            shares = top.imshow(share / (share.max() or 1), "Greens", vmin=0, vmax=1, aspect="auto")
            signed = bottom.imshow(
                factor / (abs(factor).max() or 1), "RdBu_r", vmin=-1, vmax=1, aspect="auto"
            )
            top.set_title(f"{name}\n≤ {share.max():.0%}")
            every = math.ceil(len(labels) / _MOST_LABELS)
            ticks = range((len(labels) - 1) % every, len(labels), every)  # the last may be a kind of its own
            bottom.set_xticks(
                ticks,
                list(map(plain_hertz, labels[ticks.start :: every])),
                rotation=90,
                fontsize=7,
                parse_math=False,
            )
        for first in axes[:, 0]:
            first.set_yticks(range(count), classes, parse_math=False)
        figure.colorbar(shares, ax=axes[0], label="Share of weight", pad=0.01).set_ticks(
            [0, 1], labels=["0", "most"]
        )
        figure.colorbar(signed, ax=axes[1], label="Leading factor", pad=0.01).set_ticks(
            [-1, 1], labels=["against", "for"]
        )
    return figure


def factored_members(
    model: Model,
) -> Iterator[tuple[str, tuple[Any, dict[str, list[str]], list[str], MPCA | None]]]:
    """Yield the members whose weight lies over their features' modes, with `plot_factors`' arguments."""
    for name, member in model.members.items():
        modes, table = member.representation.modes(), getattr(member, "table", None)
        if isinstance(member, InheritedMember) or len(modes) < 2:
            continue
        if isinstance(layer := getattr(getattr(member, "head", None), "layer", None), WeightLayer):
            yield name, (layer, modes, model.classes, None)
        elif (
            table is not None
            and isinstance(table.classifier, SupportTensorMachine)
            and isinstance(table.reducer, MPCA | None)
            and len(table.classifier.shape_) == len(modes)
        ):
            yield name, (table.classifier, modes, [model.classes[k] for k in table.shown], table.reducer)
