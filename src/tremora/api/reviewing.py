"""Label events in a local page."""

from __future__ import annotations

import os
import sys
import threading
import webbrowser
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Unpack

from tremora.api.invocation import Invocation, Options, Paths, check_output
from tremora.config.build import as_list
from tremora.errors import TremoraError, import_extra, log
from tremora.explore.labels import Labels

if TYPE_CHECKING:
    from tremora.model.model import Model
    from tremora.pages.review import ReviewPage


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
        catalog: a catalogue, a scan's events.csv, or recordings.
        model: show this model's scores, and compare events by its features.
        output: the reviewed catalogue; by default NAME.reviewed.csv beside the first input. Decisions are
            kept beside it, and the same call takes them up again.
        port: by default 8765, or any free one if that is busy.
        ready: called with the page's address once it answers.
    """
    for module in "fastapi", "uvicorn":
        import_extra(module, "review")
    from tremora.pages.review_server import listen, review_app, serve

    output = _output(catalog, output)
    if not os.access(next(folder for folder in output.absolute().parents if folder.exists()), os.W_OK):
        raise TremoraError(f"Decisions cannot be saved in {output.parent}. Give a writable place with -o.")
    with listen(port) as listener:
        page, source = open_review(catalog, model, output, **options)
        app = review_app(page, source, output)
        address = "http://{}:{}/".format(*listener.getsockname())
        with suppress(KeyboardInterrupt):
            ready(address)
            if page.settings.open_browser and _on_a_desktop():
                threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()
            serve(app, listener)
    if not page.review.labels.file.path.exists():
        return None
    page.review.labels.export(output)
    return output


def export_review(catalog: Paths, *, output: str | Path | None = None, **options: Unpack[Options]) -> Path:
    """Write the reviewed catalogue from the decisions so far, without reading any recording."""
    output, call = _output(catalog, output), Invocation(**options)
    if not _decisions(output).exists():
        raise TremoraError(
            f"There are no decisions in {_decisions(output)}. Give the -o that the review had."
        )
    Labels(call.read_inputs(catalog), _decisions(output), call.settings("catalog")).export(output)
    return output


def open_review(
    catalog: Paths, model: Model | str | Path | None, output: Path, **options: Unpack[Options]
) -> tuple[ReviewPage, str]:
    """Compute all that the page needs, and return it with the catalogue's name."""
    from tremora.api.exploring import EmbeddedEvents
    from tremora.explore.columns import stated_scores
    from tremora.explore.review import Review
    from tremora.explore.space import principal_points
    from tremora.pages.review import ReviewPage

    survey = EmbeddedEvents.open(catalog, model, **options)
    call, events, loaded = survey.embedder.call, survey.events, survey.embedder.model
    settings = call.settings("review")
    if loaded is None:
        scores = stated_scores(events.records)
    else:
        scores = dict(zip(loaded.classes, loaded.score(events).probabilities.T, strict=True))
    output.parent.mkdir(parents=True, exist_ok=True)
    offered = [*settings.classes, *scores]
    labels = Labels(survey.embedder.inputs.events, _decisions(output), call.settings("catalog"), offered)
    if reviewed := len(labels.reviewed()):
        log.info(f"Taking up {labels.file.path}: {reviewed} events are reviewed already.")
    positions = [record.position for record in events.records]
    queues = Review(labels, positions, principal_points(survey.features, survey.member.scale), scores)
    return ReviewPage(queues, events, settings), survey.source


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
