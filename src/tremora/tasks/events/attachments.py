"""What a model keeps for later scans."""

import numpy as np
import torch

from tremora.data.events import EventSet, spread
from tremora.data.sampling import WHOLE_DURATION
from tremora.model.card import Card
from tremora.state import State
from tremora.tasks.events.presence import spans_in
from tremora.tasks.events.settings import DetectorSettings
from tremora.tasks.events.tree_detector import TreeDetector
from tremora.tasks.task import Call

_MOST_BANDS = 8


def scan_attachments(call: Call, events: EventSet, card: Card) -> dict[str, State]:
    kept = attachments(events, card, call.settings("detector"), call.seed)
    for k, name in enumerate(card.classes):
        if call.parent and not card.counts[k]:
            kept["scan"]["durations_s"][k] = call.parent.attachments["scan"]["durations_s"][
                call.parent.classes.index(name)
            ]
    return kept


def attachments(events: EventSet, card: Card, settings: DetectorSettings, seed: int) -> dict[str, State]:
    """Return what a model keeps for scans: each class's usual duration, the events' bands, and a detector."""
    by_class = [[i for i, label in enumerate(events.labels) if label == name] for name in card.classes]
    most = max(settings.max_events // len(card.classes), 3)
    chosen = [(k, i) for k, own in enumerate(by_class) for i in spread(own, most)]
    examples, lasted = [], [list[float]() for _ in card.classes]
    spans = spans_in(events.subset([i for _, i in chosen]), events.summary(), torch.device("cpu")).tolist()
    for (k, i), (onset, end) in zip(chosen, spans, strict=True):
        whole = events.records[i].event.extra.get(WHOLE_DURATION)
        lasted[k].append(float(whole or (end - onset) / card.sampling_rate))
        if not whole:  # a window from within a long event has no noise to compare with
            examples.append((events[i], None if card.classes[k] == card.background else (onset, end)))
    durations = [float(np.median(own or [0])) for own in lasted]
    bands = sorted({r.event.band for r in events.records if r.event.band})
    bands = [(low, min(high, card.sampling_rate / 2)) for low, high in bands]
    # Bands that were drawn by hand around each call are not a set to scan in.
    kept: dict[str, State] = {
        "scan": {"durations_s": durations, "bands_hz": bands * (len(bands) <= _MOST_BANDS)}
    }
    if (
        settings.enabled
        and examples
        and (detector := TreeDetector.fit(examples, sum(card.cut_s), settings, seed))
    ):
        kept["detector"] = detector.export_state()
    return kept
