"""What a step from the page does, and which event the page shows next."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field, FiniteFloat

from tremora.errors import TremoraError
from tremora.explore.decisions import Span
from tremora.explore.export import export
from tremora.explore.listing import Query
from tremora.explore.review import Queue
from tremora.pages.workbench.page import ReviewPage

Notice = dict[str, str]

_CHANGES = ("label", "reject", "move", "note")


class Step(BaseModel):
    """What a tab did, and where it stands.

    Attributes:
        queue: where the next event comes from; "table" takes the rows of `table` in turn.
        like: the event that the queue "similar" follows.
        event: the event acted on, or the one to show. `id` names the one to show instead.
        revision: as the tab last saw it. If the event has changed since, a change to it is refused.
        events: those to label or reject in place of `event`.
        label, labels, to, note: as in a `ReviewDecision`.
        start, end, band: as in a `Span`.
        stay: do not move on after a label.
        picture: add SVG pictures of the event and the similar ones. The page asks for its own.
    """

    action: Literal[
        "show", "previous", "next", "label", "reject", "skip", "move", "add", "note",
        "class", "rename", "order", "undo", "export",
    ]  # fmt: skip
    tab: Annotated[str, Field(min_length=1, max_length=64)]
    queue: Queue | Literal["table"] | None = None
    table: Query = Query()
    like: int | None = None
    event: int | None = None
    id: str | None = None
    revision: str = ""
    events: list[int] = []
    label: str = ""
    labels: list[str] = []
    to: str = ""
    note: Annotated[str, Field(max_length=2000)] = ""
    start: FiniteFloat | None = None
    end: FiniteFloat | None = None
    band: tuple[FiniteFloat, FiniteFloat] | None = None
    stay: bool = False
    picture: bool = True


def take(page: ReviewPage, step: Step, output: Path) -> dict[str, Any]:
    """Carry out a step, and return the state of the page after it."""
    review, labels = page.review, page.labels
    page.refresh()
    shown = None if step.event is None else page.position(step.event)
    notice: Notice = {}
    if step.id is not None and (shown := page.named(step.id)) is None:
        notice = {"warning": f'There is no event with the id "{step.id}" in this review.'}
    if step.action in _CHANGES and (shown is not None or not step.events) and _stale(page, step):
        edited = labels.edited(at := page.position(step.event))
        now = "rejected" if edited.rejected else labels.label(at) or "unlabelled"
        did = f"made this event {now}" if edited.last is edited.verdict else "changed this event"
        notice = {"warning": f"Not saved: another tab {did}. Choose again to replace that."}
    elif step.action in ("label", "reject", "skip"):
        shown, notice = _judge(page, step, shown)
    elif step.action in ("previous", "next"):
        shown, notice = _walk(page, step, page.position(step.event))
    elif step.action in ("move", "add", "note"):
        shown = _edit(page, step, page.position(step.event))
    elif step.action in ("class", "rename", "order"):
        notice = _arrange(page, step)
    elif step.action == "undo" and (undone := labels.undo(step.tab)):
        shown = undone.positions[0] if len(undone.positions) == 1 else shown
        shown = labels.added[shown] if shown in labels.withdrawn and shown is not None else shown
    elif step.action == "export":
        notice = {"message": f"Wrote {output} {export(labels, output, page.settings)}".strip()}
    page.refresh()
    hits = labels.events[0].extra.keys() >= {"score", "query"}  # a search lists its best first
    queue = step.queue or ("table" if hits else review.first_queue())
    if shown is None and queue == "table":
        shown = next(iter(page.listing.rows(step.table)[:1].tolist()), None)
    elif shown is None and queue != "table":
        like = None if step.like is None else review.index.get(page.position(step.like))
        index = review.next_event(queue, step.tab, like)
        shown = None if index is None else page.position(index)
    if shown is not None and shown in review.index:
        review.hold(step.tab, review.index[shown])
    return page.state(shown, step.tab, step.picture) | {"queue": queue} | notice


def _stale(page: ReviewPage, step: Step) -> bool:
    return step.revision != page.labels.revision(page.position(step.event))


def _walk(page: ReviewPage, step: Step, position: int) -> tuple[int, Notice]:
    back = step.action == "previous"
    if (found := page.listing.neighbor(step.table, position, -1 if back else 1)) is None:
        return position, {"message": f"This is the {'first' if back else 'last'} event of the table."}
    return found, {}


def _judge(page: ReviewPage, step: Step, shown: int | None) -> tuple[int | None, Notice]:
    """Label, reject or skip. The table's next row is found first, since the decision may sort it anew."""
    several = step.action != "skip" and step.events
    positions = [page.position(index) for index in several] if several else [page.position(step.event)]
    after: tuple[int | None, Notice] = None, {}
    if several:
        done = "labelled" if step.action == "label" else "rejected"
        after = (
            shown,
            {"message": f"{len(positions):,} event{'s' * (len(positions) > 1)} {done}. Z undoes it."},
        )
    elif step.stay:
        after = shown, {}
    elif step.queue == "table":
        after = _walk(page, step, positions[0])
    if step.action == "label":
        page.labels.assign(positions, step.labels or step.label, step.tab)
    elif step.action == "reject":
        page.labels.reject(positions, step.tab)
    else:
        page.labels.skip(positions[0], step.tab)
    return after


def _edit(page: ReviewPage, step: Step, position: int) -> int:
    if step.action == "note":
        page.labels.note(position, step.note, step.tab)
        return position
    if step.start is None and (step.action == "add" or step.band is None):
        raise TremoraError("Give the event's start.")
    if step.band and any(step.band) and not 0 <= step.band[0] < step.band[1]:
        raise TremoraError("A band must run upwards from 0 Hz or more.")
    span = Span() if step.start is None else page.surroundings(position).span(step.start, step.end)
    if step.action == "add":
        return page.labels.add(position, replace(span, band=step.band), step.tab)
    page.labels.move(position, replace(span, band=step.band), step.tab)
    return position


def _arrange(page: ReviewPage, step: Step) -> Notice:
    labels, before = page.labels, len(page.labels.classes)
    if step.action == "class":
        labels.add_class(step.label, step.tab)
    elif step.action == "order":
        labels.order(step.labels, step.tab)
    else:
        labels.rename(step.label, step.to, step.tab)
        if len(labels.classes) < before:
            what = f"now part of {labels.class_list.find(step.to)}" if step.to else "removed, with its labels"
            return {"message": f"{step.label} is {what}. Undo brings it back."}
    return {}
