"""From the trained members to a model: calibrated on volcanoes that are odder than those of training."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from tremora.data.splits import by_turns
from tremora.general.described import DATA, design
from tremora.general.examples import CLASSES, CUT_S
from tremora.general.training import KNOWN_SCALES, GeneralTraining
from tremora.io.reader import USUAL_AROUND_S
from tremora.learn.fusion import Fusion, fit_softmax
from tremora.model.card import ANY_GROUND_MOTION, Card
from tremora.model.decision import Decision
from tremora.tasks.events.general import ATTACHMENT, picking, scale_weights, usual_scales
from tremora.tasks.events.members import EventMember, InheritedMember
from tremora.tasks.events.model import EventModel
from tremora.tasks.events.presence import STEADY_DB, SizeAllowance

CAUTION = (
    "These are textbook classes, learned from simulated volcanoes, and nobody has checked them at this one. "
    "Check some events with `tremora review`, then teach the model your labels with "
    "`tremora train CATALOG --from tremora:volcano`."
)

_PRIORS = dict.fromkeys(CLASSES, 1.0) | {
    "regional": 0.3,
    "noise": 0.5,
    "tremor": 0.5,
}  # of a restless volcano
_STEADY = ("noise", "tremor")
_KEPT_HELD_OUT, _KEPT_EXAMPLES = 2000, 700


@torch.no_grad()
def finished(module: GeneralTraining, odd: np.ndarray, training: dict[str, Any]) -> EventModel:
    """Return the model, given examples from `odd` volcanoes and an account of its `training`."""
    batches = np.array_split(odd, -(-len(odd) // 128))
    scores = torch.cat([module.eval()(*module.inputs(some)) for some in batches], 1).double().numpy()
    at_own_scale = (scores * scale_weights(odd["scale"], KNOWN_SCALES)[..., None]).sum(2)
    gains, offset = _calibration(scores[:, :, 0], at_own_scale, odd)
    some = by_turns(np.arange(len(odd)), odd["y"], 0)[:_KEPT_EXAMPLES]
    examples = {"logits": np.tensordot(gains, at_own_scale[:, some], 1) + offset, "y": odd["y"][some]}
    members: dict[str, EventMember] = {}
    for (name, member), gain in zip(module.members.items(), gains, strict=True):
        # From here on a member's outputs are logits, and the model's are the members' mean.
        head, gain = member.head, gain * len(gains)
        head.scale /= gain
        head.layer.bias.mul_(gain).add_(torch.tensor(np.tile(offset, scores.shape[2])))  # type: ignore[operator]
        member.novelty.fit(
            np.zeros((1, head.mean.numel()), np.float32), []
        )  # all that is real is novel to it
        members[name] = InheritedMember.bridged(member, *picking(np.eye(scores.shape[2])[0], len(CLASSES)))
    (recipe, recordings), y = design(), module.examples["y"]
    card = Card(
        classes=list(CLASSES),
        counts=np.bincount(y, minlength=len(CLASSES)).tolist(),
        background="noise",
        sampling_rate=DATA.sampling_rate,
        unit=ANY_GROUND_MOTION,
        stations=[],
        components=1,
        cut_s=CUT_S,
        around_s=USUAL_AROUND_S[False],
        sound=False,
        config={"recordings": recordings},
        training={
            "events": len(y),
            "source": "simulated events",
            "caution": CAUTION,
            "held_out_on": "These are simulated events, each at one station of a volcano that is odder than "
            "those of training. No real recording went into the model.",
            **training,
        },
    )
    fusion = Fusion([1.0] * len(members), "log").fit(np.full((len(members), 0, len(CLASSES)), 0.0), y[:0])
    fusion.offset_[-1] = np.log(card.shares / list(_PRIORS.values()))  # the decision's priors undo this
    logits = gains[:, None, None] * len(gains) * scores[:, :_KEPT_HELD_OUT, 0] + offset
    durations_s = [float(np.median([*module.examples["duration_s"][y == k], 0])) for k in range(len(CLASSES))]
    return EventModel(
        recipe=replace(recipe, decision=Decision(priors=_PRIORS)),
        card=card,
        members=members,
        held_out=fusion.predict_proba(logits),
        held_out_y=odd["y"][:_KEPT_HELD_OUT].copy(),
        attachments={
            ATTACHMENT: {"scales": KNOWN_SCALES, **examples},
            "scan": {"durations_s": durations_s, "bands_hz": []},
        },
        fusion=fusion,
        faintest_db=np.where(np.isin(CLASSES, _STEADY), 0, STEADY_DB),
        size_allowance=SizeAllowance(),
    )


def _calibration(
    at_large: np.ndarray, at_own_scale: np.ndarray, odd: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each member's gain and each class's offset. They serve whether or not the scale is known."""
    y, usual = odd["y"], usual_scales(odd["scale"])
    weight = np.array(list(_PRIORS.values()))[y] / np.bincount(y)[y]
    both = np.concatenate([at_large, at_own_scale], 1)
    return fit_softmax(both, np.tile(y, 2), True, weight=np.r_[weight * usual / usual.mean(), weight])[:2]
