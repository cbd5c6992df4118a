"""The factored weights of a model's members, as figures and as numbers."""

from typing import Any

from matplotlib.figure import Figure

from tremora.model.model import Model
from tremora.pages.factors import factored_members, mode_profiles, plot_factors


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
        for name, (source, modes, classes, reducer) in factored_members(model)
    }


def factor_plots(model: Model) -> dict[str, Figure]:
    return {name: plot_factors(*arguments) for name, arguments in factored_members(model)}
