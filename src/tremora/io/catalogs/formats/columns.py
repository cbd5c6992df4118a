"""Which column of a table means what."""

from collections.abc import Sequence

from tremora.errors import TremoraError, suggest
from tremora.io.catalogs.events import CatalogSettings
from tremora.io.catalogs.formats.headings import ROLES, USUAL, Heading, split_name
from tremora.io.tables import Table

Columns = dict[str, Heading]


def count_known(cells: Sequence[str], settings: CatalogSettings, more: Sequence[str] = ()) -> int:
    """Count the cells that could be a column's name."""
    chosen = {split_name(name).bare for name in _chosen(settings).values()}
    names = {split_name(cell).bare for cell in cells if len(cell) < 100 and not cell[:1].isdigit()}
    return len(names & ROLES.keys() | names & chosen | names & set(more))


def _chosen(settings: CatalogSettings) -> dict[str, str]:
    return {role: name for role in USUAL if (name := getattr(settings, f"{role}_column", None))}


def find_columns(table: Table, settings: CatalogSettings, own: dict[str, list[str]] | None = None) -> Columns:
    """Give each role its column: the one that a setting names, else a format's `own`, else a usual name."""
    names = [split_name(name) for name in table.header]
    columns = [Heading(i, name, names[i].qualifier) for i, name in enumerate(table.header)]
    found: Columns = {}
    chosen = _chosen(settings)
    for role, name in chosen.items():
        same = [c for c in columns if c.name == name]
        same = same or [c for c in columns if names[c.index][:2] == split_name(name)[:2]]
        same = same or [c for c in columns if split_name(c.name.lower()) == split_name(name.lower())]
        if same:
            found[role] = same[0]
        elif name.lower() != "none":
            raise TremoraError(
                f'{table.place} has no column "{name}" (catalog.{role}_column). {suggest(name, table.header)}'
            )
    for role, usual in (USUAL | (own or {})).items():
        free = [c for c in columns if c not in found.values() and names[c.index].bare in usual]
        if free and role not in chosen:
            ranks = {
                c: (
                    names[c.index].loose,
                    usual.index(names[c.index].bare),
                    c.units.zone not in ("UTC", "GMT"),
                    c.units.samples,
                    c.name != role,
                )
                for c in free
            }
            best, *rivals = (c for c in free if ranks[c] == min(ranks.values()))
            for rival in rivals:
                if list(table.cells(rival.index)) != list(table.cells(best.index)):
                    setting = f", or set catalog.{role}_column" if hasattr(settings, f"{role}_column") else ""
                    raise TremoraError(
                        f'{table.place}: the columns "{best.name}" and "{rival.name}" could both be the '
                        f"{role}. Rename one{setting}."
                    )
            found[role] = best
    if "year" in found:  # in YYYY MM DD HH MM SS, only its place says what MM is
        for role, before in (("month", "year"), ("minute", "hour")):
            at = found[before].index + 1 if before in found else len(names)
            if at < len(names) and names[at].bare == "mm":
                found.setdefault(role, columns[at])
    return found
