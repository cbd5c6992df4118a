"""The reviewed catalogue."""

import os
from dataclasses import replace
from pathlib import Path

from tremora.errors import log
from tremora.explore.labels import Labels
from tremora.explore.settings import ReviewSettings
from tremora.io.catalogs.catalog import write_catalog
from tremora.io.catalogs.events import LABEL_JOINER, Event
from tremora.io.times import format_time


def export(labels: Labels, path: Path, settings: ReviewSettings) -> str:
    """Write the whole catalogue as it is now, and return what its reader must know of it, if anything."""
    labels.refresh()
    positions = [
        position
        for position in range(len(labels.events))
        if position not in labels.withdrawn
        and not (settings.rejected == "drop" and labels.edited(position).rejected)
    ]
    folder = path.absolute().parent.resolve()
    events = [_findable(_reviewed(labels, position), folder) for position in positions]
    write_catalog(path, events, keep_absolute=True)
    advice = []
    if any(event.several_labels for event in events):
        advice += [f"Some events have several labels: read it with catalog.label_separator='{LABEL_JOINER}'."]
    if any(map(labels.audited, labels.reviewed())):
        advice += ["For the audit's results, run the scan again."]
    if advice:
        log.info(" ".join(advice))
    return " ".join(advice)


def _findable(event: Event, folder: Path) -> Event:
    """A path stays relative if it leads down from the export, or is as the catalogue wrote it."""
    if not event.paths or event.paths[0].is_relative_to(folder):
        return event
    as_written = os.path.normpath(folder / event.path_text) == os.path.normpath(event.paths[0])
    return event if as_written else replace(event, path_text=str(event.paths[0]))


def _reviewed(labels: Labels, position: int) -> Event:
    before, edited, label = labels.events[position], labels.edited(position), labels.label(position)
    if edited.last is None and label == before.label:
        return before
    now, history = edited.event, {}
    if edited.verdict or label != before.label:
        history["label_before_review"] = before.label or ""
    if edited.last:
        history["reviewed_at"] = edited.last.time
    added = position in labels.added
    was_moved = not added and (now.start, now.end, now.band) != (before.start, before.end, before.band)
    earlier = before.extra.get("review_state", "").split()  # where an export is itself reviewed
    changes = {
        "added": added or "added" in earlier,
        "moved": was_moved or "moved" in earlier,
        "rejected": edited.rejected if edited.verdict else "rejected" in earlier,
    }
    if earlier or any(changes.values()):
        history["review_state"] = " ".join(word for word, happened in changes.items() if happened)
    if not added and now.start != before.start and before.start is not None:
        history["start_before_review"] = format_time(before.start) if before.utc else str(before.start)
    if edited.note:
        history["review_note"] = edited.note
    return replace(
        now, label=label, several_labels=len(labels.names[position]) > 1, extra=now.extra | history
    )
