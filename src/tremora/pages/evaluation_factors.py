"""The factored weights of a model's members, as figures and as numbers."""

from collections.abc import Iterator
from typing import Any

from matplotlib.figure import Figure

from tremora.learn.tensor.mpca import MPCA
from tremora.learn.tensor.stm import SupportTensorMachine
from tremora.model.model import Model
from tremora.nn.heads import WeightLayer
from tremora.pages.factors import mode_profiles, plot_factors
from tremora.tasks.events.members import InheritedMember


def factor_figures(model: Model) -> dict[str, dict[str, Any]]:
    """Return, by member, each mode's labels and each class's share of the weight and leading factor."""
    return {
        name: {
            "classes": classes,
            "modes": {
                mode: {"labels": labels, "share": profile.share.round(5), "factor": profile.factor.round(5)}
                for (mode, labels), profile in zip(modes.items(), mode_profiles(source, reducer), strict=True)
            },
        }
        for name, (source, modes, classes, reducer) in _factored(model)
    }


def factor_plots(model: Model) -> dict[str, Figure]:
    return {name: plot_factors(*arguments) for name, arguments in _factored(model)}


def _factored(model: Model) -> Iterator[tuple[str, tuple[Any, dict[str, list[str]], list[str], MPCA | None]]]:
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
