"""What a step from the page does, and which event the page shows next."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, FailFast, Field, FiniteFloat

from tremora.errors import TremoraError
from tremora.explore.decisions import Draw, Span
from tremora.explore.export import export
from tremora.explore.listing import Query
from tremora.explore.review import Queue
from tremora.pages.workbench.page import ReviewPage

Notice = dict[str, Any]

_CHANGES = ("label", "reject", "move", "note")


class Step(BaseModel):
    """What a tab did, and where it stands.

    Attributes:
        queue: where the next event comes from; "table" takes the rows of `table` in turn.
        like: the event that the queue "similar" follows.
        event: the event acted on, or the one to show. `id` names the one to show instead, and "find"
            shows the one whose id is the table's text, or else the table's first.
        revision: as the tab last saw it. If the event has changed since, a change to it is refused.
        events: those to label or reject in place of `event`.
        seen: as in the state or table from which the tab chose; by default, in the last state that it got.
            Those of `events` that another tab has judged since are left alone, and returned as `left`. A
            tab that gives it may label only with classes that still exist.
        undoes: the decision to take back; by default the tab's own last one.
        label, labels, to, note: as in a `ReviewDecision`.
        start, end, band: as in a `Span`.
        stay: do not move on after a label.
        picture: add SVG pictures of the event and the similar ones. The page asks for its own.
    """

    action: Literal[
        "show", "find", "previous", "next", "label", "reject", "skip", "move", "add", "note",
        "class", "rename", "order", "undo", "export",
    ]  # fmt: skip
    tab: Annotated[str, Field(min_length=1, max_length=64)]
    queue: Queue | Literal["table"] | None = None
    table: Query = Query()
    like: int | None = None
    event: int | None = None
    id: str | None = None
    revision: str = ""
    events: Annotated[list[int], FailFast()] = []
    seen: int | None = None
    undoes: str = ""
    label: str = ""
    labels: Annotated[list[str], FailFast()] = []
    to: str = ""
    note: Annotated[str, Field(max_length=2000)] = ""
    start: FiniteFloat | None = None
    end: FiniteFloat | None = None
    band: tuple[FiniteFloat, FiniteFloat] | None = None
    stay: bool = False
    picture: bool = True


def take_step(page: ReviewPage, step: Step, output: Path) -> dict[str, Any]:
    """Carry out a step, and return the state of the page after it."""
    review, labels = page.review, page.labels
    page.refresh()
    shown = None if step.event is None else page.position(step.event, deleted=True)
    notice: Notice = {}
    if step.id is not None and (shown := page.named(step.id)) is None:
        notice = {"warning": f'There is no event with the id "{step.id}" in this review.'}
    if conflict := _conflict(page, step):
        notice = {"warning": f"Not saved: {conflict}"}
    elif step.action in ("label", "reject") and step.events:
        notice = _judge_several(page, step)
    elif step.action in ("label", "reject", "skip"):
        shown, notice = _judge(page, step, page.position(step.event))
    elif step.action == "find":
        shown, notice = _find(page, step.table, shown)
    elif step.action in ("previous", "next"):
        shown, notice = _next_in_table(page, step, page.position(step.event, deleted=True))
    elif step.action in ("move", "add", "note"):
        shown = _edit_event(page, step, page.position(step.event))
    elif step.action in ("class", "rename", "order"):
        notice = _edit_classes(page, step)
    elif step.action == "undo":
        shown, notice = _undo(page, step, shown)
    elif step.action == "export":
        notice = {"message": f"Wrote {output} {export(labels, output, page.settings)}".strip()}
    page.refresh()
    if shown is not None and shown in labels.withdrawn:
        shown = labels.added[shown]
    hits = labels.events[0].extra.keys() >= {"score", "query"}  # a search lists its best first
    queue = step.queue or ("table" if hits else review.first_queue())
    if shown is None and queue == "table":
        shown = next(iter(page.listing.rows(step.table)[:1].tolist()), None)
    elif shown is None and queue != "table":
        like = None if step.like is None else review.index.get(page.position(step.like, deleted=True))
        index = review.next_event(queue, step.tab, like)
        shown = None if index is None else page.position(index)
    if shown is not None and shown in review.index:
        review.hold(step.tab, review.index[shown])
    return page.state(shown, step.tab, step.picture) | {"queue": queue} | notice


def _conflict(page: ReviewPage, step: Step) -> str:
    """Say what has changed under a step since its tab last looked, if anything."""
    labels = page.labels
    if step.action == "label" and step.seen is not None:
        for name in step.labels or filter(None, [step.label]):
            if not labels.class_list.find(name):
                return f"the class {name} has been renamed or removed. Choose again."
    if step.action not in (*_CHANGES, "skip", "add") or (step.action in ("label", "reject") and step.events):
        return ""
    position = page.position(step.event, deleted=True)
    if position in labels.withdrawn:
        return f"another tab deleted event {labels.events[position].id}."
    if step.action not in _CHANGES or step.revision == labels.revision(position):
        return ""
    edited, did = labels.edited(position), "changed this event"
    if edited.last is edited.verdict:
        did = f"made this event {'rejected' if edited.rejected else labels.label(position) or 'unlabelled'}"
    elif edited.last and edited.last.action == "note":
        did = f'gave this event the note "{edited.note}"'
    if step.action == "note":
        return f"another tab {did}. Your next step saves your note; Esc in its field drops it."
    return f"another tab {did}. Choose again to replace that."


def _find(page: ReviewPage, query: Query, shown: int | None) -> tuple[int | None, Notice]:
    if (named := page.named(query.text.strip())) is not None:
        return named, {}
    rows = page.listing.rows(query)
    return (int(rows[0]), {}) if len(rows) else (shown, {"warning": "No event matches."})


def _undo(page: ReviewPage, step: Step, shown: int | None) -> tuple[int | None, Notice]:
    """Take a decision back, and go to its event."""
    standing = page.labels.standing()
    wanted = (
        s for s in standing if (s.decision.id == step.undoes if step.undoes else s.decision.tab == step.tab)
    )
    if (undone := next(wanted, None)) is None:
        return shown, {"message": "That is undone already." if step.undoes else "There is nothing to undo."}
    what = page.history.describe(undone)  # first, since undoing changes what the classes are called
    page.labels.undo(step.tab, undone.decision.id)
    if undone.decision.tab != step.tab:
        what += f", from {undone.decision.time[:16].replace('T', ' ')} UTC"
    return undone.positions[0] if len(undone.positions) == 1 else shown, {"message": f"Undid {what}."}


def _next_in_table(page: ReviewPage, step: Step, position: int) -> tuple[int, Notice]:
    back = step.action == "previous"
    if (found := page.listing.neighbor(step.table, position, -1 if back else 1)) is None:
        return position, {"message": f"This is the {'first' if back else 'last'} event of the table."}
    return found, {}


def _judge(page: ReviewPage, step: Step, position: int) -> tuple[int | None, Notice]:
    """Label, reject or skip. The table's next row is found first, since the decision may sort it anew."""
    after: tuple[int | None, Notice] = None, {}
    if step.stay:
        after = position, {}
    elif step.queue == "table":
        after = _next_in_table(page, step, position)
    draw = page.review.draw(position, step.tab) if step.queue == "audit" else None
    if step.action == "skip":
        page.labels.skip(position, step.tab, draw)
    else:
        _give_verdict(page, step, [position], draw)
    return after


def _judge_several(page: ReviewPage, step: Step) -> Notice:
    labels = page.labels
    since = page.seen.get(step.tab, labels.n_decisions) if step.seen is None else step.seen
    asked = {page.position(index, deleted=True) for index in step.events} - labels.withdrawn
    left = {position for position in asked if labels.judged_elsewhere(position, step.tab, since)}
    if positions := sorted(asked - left):
        _give_verdict(page, step, positions)
    done = f"{_events(len(positions))} {'labelled' if step.action == 'label' else 'rejected'}."
    if not left:
        return {"message": done + " Z undoes it." * bool(positions)}
    return {
        "warning": f"{done} Not saved for {_events(len(left))} that another tab has decided since, such as "
        f"{labels.events[min(left)].id}. Choose again to replace that.",
        "left": sorted(map(page.index, left)),
    }


def _events(count: int) -> str:
    return f"{count:,} event{'s' * (count != 1)}"


def _give_verdict(page: ReviewPage, step: Step, positions: list[int], draw: Draw | None = None) -> None:
    if step.action == "label":
        page.labels.assign(positions, step.labels or step.label, step.tab, draw)
    else:
        page.labels.reject(positions, step.tab, draw)


def _edit_event(page: ReviewPage, step: Step, position: int) -> int:
    if step.action == "note":
        page.labels.note(position, step.note, step.tab)
        return position
    if step.start is None and (step.action == "add" or step.band is None):
        raise TremoraError("Give the event's start.")
    event, nyquist_hz = page.labels.edited(position).event, page.events.sampling_rate / 2
    if step.band and any(step.band) and not 0 <= step.band[0] < step.band[1]:
        raise TremoraError("A band must run upwards from 0 Hz or more.")
    if any(hertz > nyquist_hz and hertz not in (event.band or ()) for hertz in step.band or ()):
        raise TremoraError(f"A band cannot reach above {nyquist_hz:,.10g} Hz, where the recording ends.")
    span = Span()
    if step.start is not None:
        span = page.surroundings(position).span(
            step.start, step.end, event if step.action == "move" else None
        )
    if step.action == "add":
        return page.labels.add(position, replace(span, band=step.band), step.tab)
    page.labels.move(position, replace(span, band=step.band), step.tab)
    return position


def _edit_classes(page: ReviewPage, step: Step) -> Notice:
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
