"""What a model keeps for later scans."""

import numpy as np

from tremora.data.events import EventSet, spread
from tremora.data.sampling import WHOLE_DURATION
from tremora.model.card import Card
from tremora.monitor.detectors.tree import TreeDetector
from tremora.monitor.settings import DetectorSettings
from tremora.signal.onset import event_span
from tremora.signal.preprocess import Preprocess
from tremora.state import State

_MOST_BANDS = 8


def attachments(events: EventSet, card: Card, settings: DetectorSettings, seed: int) -> dict[str, State]:
    """Return what a model keeps for scans: each class's usual duration, the events' bands, and a detector."""
    by_class = [[i for i, label in enumerate(events.labels) if label == name] for name in card.classes]
    conditioning = Preprocess(window_s=None).adapted(events.summary())
    examples, durations = [], []
    for name, own in zip(card.classes, by_class, strict=True):
        lasted = []
        for i in spread(own, max(settings.max_events // len(card.classes), 3)):
            event = events[i]
            clean = conditioning(event)
            onset, end = map(int, event_span(clean.samples, clean.real, card.sampling_rate))
            whole = events.records[i].event.extra.get(WHOLE_DURATION)
            lasted.append(float(whole or (end - onset) / card.sampling_rate))
            if not whole:  # a window from within a long event has no noise to compare with
                examples.append((event, None if name == card.background else (onset, end)))
        durations.append(float(np.median(lasted or [0])))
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
