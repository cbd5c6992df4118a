"""The models that have classed a folder's events, and when another may take it over."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from tremora.errors import TremoraError
from tremora.model.model import Model
from tremora.monitor.plan import TRIGGERED, Plan
from tremora.monitor.rows import SUSTAINED

_OF_THE_MODEL = ("background", "before", "after", "centred", "hop")  # a trigger depends on none of these
_VERDICT = ("p", "novelty", "model", "cut")
_UNREACHED = 2.0  # a threshold, since JSON has no infinity


@dataclass(frozen=True)
class ModelRecord:
    """All that it takes to turn a model's kept scores into classes, once the model itself has gone.

    Attributes:
        digest: None for a scan with no model.
        current: it is the folder's model now.
        source: what the user called it.
        classes: none if there was no model, or if a folder before format 3 holds only its digest.
        shares, priors, thresholds, novelty: its decision, as it last ran.
        durations_s: how long each class's training events lasted.
        window: the samples of its cut.
        n_scores: of each row, which is known even where the classes are not.
    """

    digest: str | None
    current: bool = False
    source: str = ""
    classes: list[str] = field(default_factory=list)
    background: str | None = None
    shares: list[float] = field(default_factory=list)
    priors: Any = "training"
    thresholds: list[float] = field(default_factory=list)
    novelty: float | None = None
    durations_s: list[float] = field(default_factory=list)
    window: int = 0
    n_scores: int = 0
    simulated_background: bool = False

    @classmethod
    def of(cls, model: Model | None, digest: str | None, source: str, plan: Plan) -> ModelRecord:
        if model is None:
            return cls(None, True, window=plan.window)
        decision = model.recipe.decision
        return cls(
            digest,
            True,
            source,
            list(model.classes),
            plan.background,
            model.card.shares.tolist(),
            model.priors,
            np.minimum(model.thresholds, _UNREACHED).tolist(),
            decision.novelty,
            [float(s) for s in model.attachments.get("scan", {}).get("durations_s") or ()],
            plan.window,
            len(model.classes),
            model.card.simulated_background,
        )

    @property
    def name(self) -> str:
        return f"model-{self.digest[:8]}" if self.digest else ""


def handed_over(
    folder: Path, earlier: dict[str, Any], last: ModelRecord, identity: dict[str, Any], takeover: str | None
) -> dict[str, Any]:
    """Return a folder's `earlier` identity with the model of `identity`, if that may take it over."""
    if identity["model"] in (None, earlier["model"]):
        return earlier
    began = f"{folder} was scanned with {'another' if earlier['model'] else 'no'} model"
    if any(
        plan["sound"] or plan["detector"] not in TRIGGERED for plan in (earlier["plan"], identity["plan"])
    ):
        raise TremoraError(
            f"{began}, and the results would be mixed: a model can take over only seismic scans by the "
            "learned detector or STA/LTA. Choose another folder, or repeat the earlier call."
        )
    if not takeover:
        raise TremoraError(
            f"{began}. Add scan.takeover=new to let this one class the new events, or scan.takeover=all for "
            "the past too. Or choose another folder."
        )
    if takeover == "new" and last.digest and not last.classes:
        raise TremoraError(
            f"{began}, by a release that did not note its classes. Run the earlier call once more, or class "
            "the past again with scan.takeover=all."
        )
    plan = earlier["plan"] | {key: identity["plan"][key] for key in _OF_THE_MODEL}
    return earlier | {"model": identity["model"], "plan": plan}


def rescored(rows: np.ndarray, new: np.ndarray, earlier: np.ndarray, current: int, again: bool) -> np.ndarray:
    """Return the `rows` of a stretch that was scanned anew, each with the scores that it is to keep.

    Those that another model gave `earlier` stay, unless the past is classed `again`: then even a row that was
    kept from the earlier scan gets the `new` ones. The scores of a cut that was short never replace others.
    """
    kept = new if again else earlier[earlier["model"] != current]
    kept, rows = kept[~kept["short"]], rows.copy()
    windows, triggers = kept[kept["track"] == SUSTAINED], kept[kept["track"] != SUSTAINED]
    _, own, theirs = np.intersect1d(rows["start"], triggers["start"], return_indices=True)
    for name in _VERDICT:
        rows[name][own] = triggers[name][theirs]
    return np.concatenate([rows, windows[~np.isin(windows["index"], rows["index"])]])
