"""What can be met while reading recordings, and the words for it."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import NamedTuple

from tremora.errors import TremoraError, some


class Unreadable(TremoraError):
    """A file that is missing, empty or corrupt. A run names it and goes on."""


class Finding(NamedTuple):
    """Something met while reading. `subject` is a channel or a file; a gap or a fault also has its times."""

    kind: str
    subject: str
    detail: str = ""
    start: float | None = None
    end: float | None = None


class Wording(NamedTuple):
    """How a finding is put in an event's note, and how `inspect` puts it after "3 events", with its fix."""

    note: str
    sentence: str
    fix: str


HIGH_RATE = "high rate"

_NAME_COMPONENTS = "as in 'recordings.components={EH0:Z,EH1:N,EH2:E}'."

KINDS = {
    "skipped": Wording(
        "skipped", "have a file that cannot be read", "Restore the files, or remove their rows."
    ),
    "damaged": Wording(
        "partly unreadable",
        "have a partly unreadable file",
        "Fetch the files again. What can be read is used.",
    ),
    "header": Wording(
        "read by a rule",
        "have a header that changes how the samples are read",
        "None needed, if what each line says is right.",
    ),
    "clock": Wording(
        "time in doubt",
        "have a sound file whose time is in doubt",
        "Set recordings.timezone to the recorder's offset, or recordings.clock to the pattern of its names.",
    ),
    "year": Wording(
        "wrong year in the header",
        "have an implausible year in the header",
        "They are usable where the file is the event. Correct the headers to find them by time.",
    ),
    "apart": Wording(
        "clock far from the other traces'",
        "have traces whose clocks are hours apart",
        "They are aligned at their starts. Check that the rows sharing an id are one event.",
    ),
    "no component": Wording(
        "no component, left out",
        "have channels whose codes give them no component, which are left out",
        f"To use them, name their components, {_NAME_COMPONENTS}",
    ),
    "assumed": Wording(
        "components assumed",
        "have channels whose components are assumed from the order of their codes",
        f"If that is wrong, name the components, {_NAME_COMPONENTS}",
    ),
    "no response": Wording(
        "no response, left out",
        "have traces without a response, which are left out",
        "Add their metadata to -i, or leave -i out to work in counts.",
    ),
    "flat": Wording(
        "response taken as flat",
        "have traces whose metadata give only a sensitivity, so that their response is taken as flat",
        "Amplitudes are wrong outside the sensor's passband. Fetch the metadata with level=response.",
    ),
    "dead": Wording("dead", "have dead traces", "None needed: they are masked."),
    "clipped": Wording(
        "clipped",
        "have clipped traces",
        "They are used as they are. To leave a station out, set recordings.exclude_stations=[STA].",
    ),
    "fault": Wording(
        "fault removed",
        "have spikes, steps, calibration pulses or bursts of wrong values",
        "None needed: they are removed. To keep them, set recordings.mend_faults=false.",
    ),
    "reversed": Wording(
        "reversed in the metadata, and turned over",
        "have traces whose dip or azimuth says that they are reversed",
        "None needed, if the metadata are right. Otherwise set recordings.polarity=false.",
    ),
    "network": Wording(
        "taken for the archive's station of another network",
        "have stations that the archive holds under another network code",
        "None needed, if they are the same stations. Otherwise leave them out with recordings.stations.",
    ),
    "gap": Wording(
        "gap",
        "have gaps",
        "None needed: gaps are masked. Fetch the data again if the archive has them whole.",
    ),
    "overlap": Wording(
        "overlapping traces disagree",
        "have overlapping traces that disagree",
        "The earlier trace is used. Remove the wrong copy.",
    ),
    "low rate": Wording(
        "recorded at a lower rate",
        "have traces at a lower rate than the others",
        "They are resampled. To leave them out, set recordings.exclude_channels.",
    ),
    HIGH_RATE: Wording(
        "partly left out",
        "are sound at a higher rate than is used, and lose their highest frequencies",
        "If calls lie up there, train, detect or search with a higher cut.sampling_rate.",
    ),
    "joined channels": Wording(
        "audio channels are joined, and a model may hear only the first",
        "have several audio channels, of which a model may hear only the first",
        "To weigh each by its own signal, set recordings.split_channels=true.",
    ),
    "short": Wording(
        "short record",
        "are not wholly covered by their recordings",
        "They are used as they are. Check start and end.",
    ),
    "unused": Wording(
        "not used",
        "have channels that are excluded or do not record ground motion",
        "None needed. To use one, name its component, as in 'recordings.components={BDF:Z}'.",
    ),
    "other sensor": Wording(
        "second sensor, not used",
        "have a second sensor at a station, which is not used",
        "None needed. To prefer it, set recordings.sensors=[HN,HH].",
    ),
}

BY_CHOICE = ("unused", "other sensor", HIGH_RATE, "joined channels")
"""The kinds that follow from the settings. They are told once for a run, and not in each event's note."""

LOSSES = ("skipped", "damaged", "no component", "no response", "overlap")
"""The kinds that mean that recorded samples were not used."""

CAUTIONS = ("header", "clock", "assumed", "flat", "reversed", "low rate")
"""The kinds that say on what assumption samples were used."""

BRIDGED = ", bridged"
"""How the detail of a gap ends if it was filled in."""

NOTES = {name: kind.note for name, kind in KINDS.items() if name not in BY_CHOICE}
"""The kinds that go into an event's note."""


def describe(findings: Iterable[Finding], kinds: Collection[str], most: int = 30) -> tuple[str, ...]:
    """Return one line for each of `kinds` that was found, naming at most `most` subjects."""
    found: dict[str, dict[str, str]] = defaultdict(dict)
    for kind, subject, detail, *_ in findings:
        found[kind].setdefault(subject, f"{subject} ({detail})" if subject and detail else subject or detail)
    lines = []
    for kind in kinds:
        if cases := list(found[kind].values()):
            lines.append(f"{KINDS[kind].note}: {some(cases, most)}")
    return tuple(lines)
