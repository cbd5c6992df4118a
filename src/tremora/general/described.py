"""The general model's design, and simulated volcanoes as its two members see them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import torch

from tremora.config.resolve import Request, resolve
from tremora.general.examples import CLASSES, CUT_S, cuts
from tremora.model.recipe import MAIN, Recipe
from tremora.model.representation import Representation, adapted_member
from tremora.signal.preprocess import Conditioned
from tremora.simulate.trains import Dice
from tremora.simulate.traits import Traits
from tremora.waveforms import DataSummary

DATA = DataSummary(50.0, "counts", sum(CUT_S), {}, 1, 1)
BANDS = "bands"
SCENES_PER_VOLCANO = 2
GREYS = 255 / 4
"""An image's values, from -2 to 2, are kept as bytes in steps of one over this."""

_WORDS = (
    "recipe=finetune",
    *("spectrogram.window_s=2.56", "spectrogram.low_hz=0.5", "pooling.time=4", "head.rank=[8,4,4]"),
    "+members.bands={preprocess:{components:one},features:{name:bands,max_snr_db:25},"
    "classifier:{name:network,calibrate_on:validation},head:{kind:linear}}",
    *("calibration.fuse=log", "calibration.bias=false", "classifier.calibrate_on=validation"),
)


@cache
def design() -> tuple[Recipe, dict]:
    """Return the recipe, with nothing left on "auto", and today's way of reading recordings."""
    config = resolve(Request(_WORDS)).config
    recipe = Recipe.from_config(config)
    members = {name: adapted_member(member, DATA) for name, member in recipe.members.items()}
    return replace(recipe, name="volcano", members=members), config["recordings"]


@torch.no_grad()
def described(seed: int, oddness: float, volcanoes: Sequence[int]) -> np.ndarray:
    """Return a record for each cut of these volcanoes, with its image, its band features and its class."""
    members = design()[0].members
    images, bands = (Representation.of(members[name]).features for name in (MAIN, BANDS))
    preprocess, parts = members[MAIN].preprocess, []
    for number in volcanoes:
        volcano = Traits.drawn(Dice(seed, number), oddness=oddness)
        found = [cut for k in range(SCENES_PER_VOLCANO) for cut in cuts(volcano, (seed, number, k))]
        if not found:
            continue
        windows = Conditioned([cut.waveforms for cut in found], preprocess).windows(preprocess)
        rows = images.spectrogram.describe(windows)
        columns = {
            "image": ((rows.values + 2) * GREYS).round().byte().numpy(),
            "bands": bands.describe(windows).values.half().numpy(),
            "y": np.array([CLASSES.index(cut.label) for cut in found]),
            "duration_s": np.array([cut.duration_s for cut in found]),
            "scale": np.full(len(found), volcano.frequency_scale),
            "volcano": np.full(len(found), number),
        }
        parts.append(np.empty(len(found), [(name, x.dtype, x.shape[1:]) for name, x in columns.items()]))
        for name, x in columns.items():
            parts[-1][name] = x
    return np.concatenate(parts)
