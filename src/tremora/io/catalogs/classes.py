"""From the text in a catalogue's label cells to classes."""

from collections import Counter, defaultdict
from dataclasses import replace

from tremora.errors import TremoraError, log, suggest
from tremora.io.catalogs.events import LABEL_JOINER, CatalogSettings, Event


def apply_classes(
    events: list[Event], settings: CatalogSettings, strict: bool, cells: dict[str, int] | None = None
) -> list[Event]:
    """Split each cell into its labels, give each class one spelling, then merge, rename and drop.

    With `strict`, a setting that names a class which no event has is an error. Where each event stands for
    many, `cells` counts those by label.
    """
    cells = cells or Counter(event.label for event in events if event.label)
    joined = {event.label: LABEL_JOINER for event in events if event.several_labels}  # by their format
    labels = {cell: _labels_in(cell, joined.get(cell, settings.label_separator)) for cell in cells}
    counts: Counter[str] = Counter()
    for cell, count in cells.items():
        for label in labels[cell]:
            counts[label] += count
    classes = _classes(counts, settings, strict)
    final: dict[str | None, tuple[str | None, bool]] = {None: (None, False)}
    for cell, own in labels.items():
        if not own or any(label in classes for label in own):
            names = sorted({name for label in own if (name := classes.get(label))})
            if settings.label_separator and (bad := [name for name in names if LABEL_JOINER in name]):
                raise TremoraError(
                    f'The class "{bad[0]}" holds "{LABEL_JOINER}", which joins several labels. '
                    "Change it with catalog.rename."
                )
            final[cell] = LABEL_JOINER.join(names) or None, len(names) > 1
    return [
        event
        if new == (event.label, event.several_labels)
        else replace(event, label=new[0], several_labels=new[1])
        for event in events
        if (new := final.get(event.label))
    ]


def _labels_in(cell: str, separator: str | None) -> list[str]:
    return list(dict.fromkeys(filter(None, map(str.strip, cell.split(separator))))) if separator else [cell]


def _classes(counts: Counter[str], settings: CatalogSettings, strict: bool) -> dict[str, str | None]:
    """Return each label's class: None if it means "unlabelled", and no entry if it is dropped."""
    key = settings.label_key
    spellings: dict[str, list[str]] = defaultdict(list)
    for label, _ in counts.most_common():
        spellings[key(label)].append(label)
    for same in spellings.values():
        if len(same) > 1:
            log.warning(
                'The labels %s are taken as one class, "%s".', ", ".join(f'"{s}"' for s in same), same[0]
            )
    asked = {old: new for new, olds in settings.merge.items() for old in olds} | settings.rename
    known = {key(new): str(new) for new in asked.values()} | {k: same[0] for k, same in spellings.items()}
    for name in (*asked, *settings.drop):
        if key(name) not in known and counts:
            problem = f'No event has the class "{name}" that the catalog settings name.'
            if strict:
                raise TremoraError(f"{problem} {suggest(str(name), known.values())}")
            log.warning(problem)
    renamed = {key(old): known[key(new)] if key(new) != key(old) else str(new) for old, new in asked.items()}
    dropped, unlabelled = set(map(key, settings.drop)), set(map(key, settings.unlabelled))
    missing = {key(text).casefold() for text in settings.missing}
    classes: dict[str, str | None] = {}
    blank = []
    for label, count in counts.items():
        new = renamed.get(key(label), known[key(label)])
        if key(label) in dropped or key(new) in dropped:
            others = " Those with another class too keep that one." if settings.label_separator else ""
            log.warning('Left out %d events of the class "%s" (catalog.drop).%s', count, label, others)
        elif key(new).casefold() in missing:
            classes[label] = None
            blank.append(f'"{label}" ({count:,})')
        else:
            classes[label] = None if key(new) in unlabelled else new
    if blank:
        log.warning(
            f"These labels are taken to mean that there is none: {', '.join(blank)}. "
            "If they are classes, set 'catalog.missing=[]'."
        )
    return classes
