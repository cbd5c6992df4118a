"""What the review page shows, as plain data for its script."""

import math
from collections import Counter
from functools import lru_cache
from typing import Any, get_args

from tremora.data.events import EventSet
from tremora.explore.columns import event_time
from tremora.explore.review import Queue, Review
from tremora.explore.settings import ReviewSettings
from tremora.io.tables import format_time
from tremora.pages.event_views import event_picture, event_sound
from tremora.pages.render import class_colors
from tremora.pages.traces import audible_speed

CLASS_KEYS = "1234567890abcdefghijklortvwy"
"""A class's key, by its place in the list. The other letters are commands."""

_RECENT = 8


class ReviewPage:
    def __init__(self, review: Review, events: EventSet, settings: ReviewSettings) -> None:
        self.review, self.events, self.settings = review, events, settings
        self.speed = settings.speed or audible_speed(events.sampling_rate)
        self._thumbnail = lru_cache(512)(
            lambda i: event_picture(events[i], width=300, trace_height=44, spectrogram_height=70)
        )

    def state(self, queue: Queue, event: int | None, tab: str) -> dict[str, Any]:
        """Return everything on the screen, with `event` (None for an empty queue) in the middle."""
        review, labels = self.review, self.review.labels
        counts, colors = Counter(labels.current), class_colors(labels.classes)
        return {
            "queue": queue,
            "waiting": {name: int(review.waiting(name).sum()) for name in get_args(Queue)},
            "classes": [
                {"name": name, "key": CLASS_KEYS[k : k + 1], "color": colors[name], "count": counts[name]}
                for k, name in enumerate(labels.classes)
            ],
            "total": len(labels.events),
            "unlabelled": counts[None],
            "reviewed": len(labels.reviewed()),
            "can_undo": bool(labels.recent(1, tab)),
            "recent": [
                {
                    "index": review.index.get(at),
                    "id": labels.events[at].id,
                    "action": d.action,
                    "label": d.label,
                }
                for d, at in labels.recent(_RECENT)
            ],
            "event": None if event is None else self._event(event),
        }

    def sound(self, event: int) -> bytes:
        return event_sound(self.events[event], self.speed)

    def _event(self, i: int) -> dict[str, Any]:
        review, labels, record = self.review, self.review.labels, self.events.records[i]
        event, time = record.event, event_time(record)
        model = [
            float(review.model_scores[n][i]) if n in review.model_scores else math.nan for n in labels.classes
        ]
        facts = {
            "file": event.path_text,
            "group": event.group or "",
            "anomaly score": f"{review.anomaly[i]:.1f}",
        }
        facts |= {k: v for k, v in event.extra.items() if k.removeprefix("p_") not in review.model_scores}
        facts["notes"] = "; ".join(record.notes)
        return {
            "index": i,
            "id": event.id,
            "revision": labels.revision(record.position),
            "time": "" if math.isnan(time) else format_time(time)[:19].replace("T", " ") + " UTC",
            "label": labels.current[record.position],
            "reviewed": labels.verdict(record.position) is not None,
            "facts": [[name, value] for name, value in facts.items() if value],
            "learned": review.learner.probabilities(i).tolist() if review.can_suggest else None,
            "model": [None if math.isnan(p) else p for p in model] if review.model_scores else None,
            "picture": self._picture(i),
            "similar": [
                {
                    "index": j,
                    "id": self.events.records[j].event.id,
                    "label": labels.current[review.positions[j]],
                    "similarity": similarity,
                    "picture": self._thumbnail(j),
                }
                for j, similarity in review.similar_labelled(i, self.settings.similar)
            ],
        }

    def _picture(self, i: int) -> str:
        event = self.events[i]
        traces = max(min(self.settings.traces, int(event.live.sum())), 1)
        height = min(max(288 // traces, 40), 150)
        return event_picture(
            event,
            traces=traces,
            width=1020,
            trace_height=height,
            spectrogram_height=max(440 - traces * height, 152),
        )
