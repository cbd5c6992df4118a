"""Label events in a local page."""

from __future__ import annotations

import os
import secrets
import sys
import threading
import webbrowser
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Unpack
from urllib.parse import quote

from tremora.api.invocation import Invocation, Options, Paths, check_output
from tremora.config.build import as_list
from tremora.config.unused import reporting_unused
from tremora.errors import TremoraError, import_extra, log
from tremora.explore.columns import stated_classes, stated_scores
from tremora.explore.export import export
from tremora.explore.labels import Labels
from tremora.io.links import result_tables

if TYPE_CHECKING:
    from tremora.io.catalogs.events import Event
    from tremora.model.model import Model
    from tremora.pages.workbench.page import ReviewPage


@reporting_unused()
def review(
    catalog: Paths,
    model: Model | str | Path | None = None,
    *,
    output: str | Path | None = None,
    port: int | None = None,
    ready: Callable[[str], object] = print,
    **options: Unpack[Options],
) -> Path | None:
    """Serve the review page until interrupted, then export; return the file, or None if nothing was decided.

    Args:
        catalog: a catalogue, a scan's folder or its events.csv, or recordings.
        model: show this model's scores, and compare events by its features.
        output: the reviewed catalogue; by default NAME.reviewed.csv beside the first input. Decisions are
            kept beside it, and the same call takes them up again.
        port: by default 8765, or any free one if that is busy.
        ready: called with the page's address once it answers. Other accounts need a token with it, which
            is logged, and can be chosen with the environment variable TREMORA_REVIEW_TOKEN.
    """
    for module in "fastapi", "uvicorn":
        import_extra(module, "review")
    from tremora.pages.workbench.server import listen, review_app, serve

    catalog = result_tables(as_list(catalog))
    output = _output(catalog, output)
    if not os.access(next(folder for folder in output.absolute().parents if folder.exists()), os.W_OK):
        raise TremoraError(f"Decisions cannot be saved in {output.parent}. Give a writable place with -o.")
    with listen(port) as listener:
        page, source = open_review(catalog, model, output, **options)
        token = os.environ.get("TREMORA_REVIEW_TOKEN") or secrets.token_urlsafe(24)
        app = review_app(page, source, output, token)
        address = "http://{}:{}/".format(*listener.getsockname())
        with suppress(KeyboardInterrupt):
            ready(address)
            log.info(f"From another account, add this to the address: ?token={quote(token)}")
            if page.settings.open_browser and _on_a_desktop():
                threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()
            serve(app, listener)
    if not page.labels.file.path.exists():
        return None
    export(page.labels, output, page.settings)
    return output


def export_review(catalog: Paths, *, output: str | Path | None = None, **options: Unpack[Options]) -> Path:
    """Write the reviewed catalogue from the decisions so far, without reading any recording."""
    catalog = result_tables(as_list(catalog))
    output, call = _output(catalog, output), Invocation(**options)
    if not _decisions(output).exists():
        raise TremoraError(
            f"There are no decisions in {_decisions(output)}. Give the -o that the review had."
        )
    export(_labels(call, call.read_inputs(catalog), output), output, call.settings("review"))
    return output


def open_review(
    catalog: Paths, model: Model | str | Path | None, output: Path, **options: Unpack[Options]
) -> tuple[ReviewPage, str]:
    """Compute all that the page needs, and return it with the catalogue's name."""
    from tremora.api.exploring import EmbeddedEvents
    from tremora.explore.listing import EventTable
    from tremora.explore.review import Review
    from tremora.explore.space import principal_points
    from tremora.pages.traces import settings_band
    from tremora.pages.workbench.page import ReviewPage

    survey = EmbeddedEvents.open(catalog, model, **options)
    call, events, loaded = survey.embedder.call, survey.events, survey.embedder.model
    settings = call.settings("review")
    scores = {}
    if loaded is not None:
        scores = dict(zip(loaded.classes, loaded.score(events).probabilities.T, strict=True))
    output.parent.mkdir(parents=True, exist_ok=True)
    labels = _labels(call, survey.embedder.inputs.events, output, scores)
    if reviewed := len(labels.reviewed()):
        log.info(f"Taking up {labels.file.path}: {reviewed} events are reviewed already.")
    listing = EventTable(labels, events.records, events.failures, scores)
    queues = Review(
        labels,
        [record.position for record in events.records],
        principal_points(survey.features, survey.member.scale),
        scores or stated_scores([record.event for record in events.records]),
    )
    low, high = settings_band(survey.member)
    band = low if settings.low_hz is None else settings.low_hz, settings.high_hz or high
    return ReviewPage(queues, events, listing, settings, band), survey.source


def _labels(call: Invocation, events: Sequence[Event], output: Path, of_model: Iterable[str] = ()) -> Labels:
    first, offered = call.settings("review").classes, [*of_model, *stated_classes(events)]
    return Labels(events, _decisions(output), call.settings("catalog"), first, offered)


def _output(catalog: Paths, output: str | Path | None) -> Path:
    if output is None:
        first = Path(os.path.abspath(as_list(catalog)[0]))  # noqa: PTH100 (".." must go, and links must stay)
        if not first.exists() and any(character in str(first) for character in "*?["):
            raise TremoraError(
                "A pattern has no name to keep decisions under. Give one, as in -o reviewed.csv."
            )
        output = first.with_name(f"{first.name if first.is_dir() else first.stem}.reviewed.csv")
    output = check_output(output, catalog, [".csv"])
    if output.exists() and not _decisions(output).exists():
        raise TremoraError(f"{output} exists, and is not the export of an earlier review. Choose another -o.")
    return output


def _decisions(output: Path) -> Path:
    return output.with_suffix(".decisions.jsonl")


def _on_a_desktop() -> bool:
    """Elsewhere, `webbrowser` would start a text browser in the user's terminal."""
    screen = sys.platform != "linux" or "DISPLAY" in os.environ or "WAYLAND_DISPLAY" in os.environ
    return screen and sys.stdout.isatty()
