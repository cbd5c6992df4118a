"""A SeisBench set whose metadata are too many to hold as an object for each row."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tremora.errors import TremoraError, counted, log, prefixed
from tremora.io import limits
from tremora.io.catalogs.classes import apply_classes
from tremora.io.catalogs.events import CatalogSettings, Event, Part
from tremora.io.catalogs.formats import seisbench
from tremora.io.catalogs.formats.columns import find_columns
from tremora.io.catalogs.formats.table import SPLITS
from tremora.io.paths import stamp
from tremora.io.tables import Table

LARGE_BYTES = 1 << 23
"""Metadata of this size hold some tens of thousands of rows."""

_ROLES = ("id", "label", "group", "split", "start")
_ROWS_AT_ONCE = 100_000


@dataclass(frozen=True, eq=False)
class LargeSet(Sequence[Event]):
    """The metadata as columns. An `Event` is made when it is asked for.

    Attributes:
        table: a row for each event, with its `id`, `label`, `group`, `split` and `start` in POSIX seconds.
        columns: the metadata's own, with a row for each array.
        rows, edges: the rows of event i are `rows[edges[i]:edges[i + 1]]`.
        firsts: the first row of each of `files`.
    """

    table: pd.DataFrame
    columns: pd.DataFrame
    rows: np.ndarray
    edges: np.ndarray
    files: list[Path]
    firsts: np.ndarray
    settings: CatalogSettings

    @classmethod
    def read(cls, path: Path, settings: CatalogSettings, other_columns: bool = True) -> LargeSet | None:
        """Read a folder or a metadata file. None if it is small, or is not as SeisBench itself writes one.

        Without `other_columns`, only those are kept that an `Event` is made from.
        """
        files = sorted(path.glob("metadata*.csv")) if path.is_dir() else [path] * path.match("metadata*.csv")
        plain = settings.format in ("auto", "seisbench") and not (
            settings.label_separator or settings.time_format
        )
        if not plain or settings.timezone != "UTC" or sum(stamp(file)[0] for file in files) < LARGE_BYTES:
            return None
        seisbench.check_chunks(files[0])
        try:
            parts = [_read_file(file, settings, other_columns) for file in files]
        except ValueError:  # the reader of all other tables knows more layouts, and explains more faults
            return None
        firsts = np.cumsum([0, *(len(roles) for roles, _ in parts)])
        limits.check(firsts[-1], limits.CATALOG_ROWS, f"{path} holds {{}} rows", "Split it.")
        roles, columns = (pd.concat(own, ignore_index=True) for own in zip(*parts, strict=True))
        del parts
        table, event = _joined(roles, path)
        table, kept = _with_classes(table, settings)
        rows = np.flatnonzero(kept[event])
        edges = np.r_[0, np.bincount(event)[kept].cumsum()]
        log.info(f"{path}: {counted(len(table), 'event')} from {len(rows):,} rows.")
        return cls(table, columns, rows[event[rows].argsort(kind="stable")], edges, files, firsts, settings)

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        index, parts, origins = range(len(self))[index], list[Part](), []
        for row in self.rows[self.edges[index] : self.edges[index + 1]].tolist():
            k = int(np.searchsorted(self.firsts, row, "right")) - 1
            origins.append(f"{self.files[k]}, row {row - self.firsts[k] + 2}")
            cells = {
                name: "" if pd.isna(x := values[row]) else str(x) for name, values in self._stored.items()
            }
            with prefixed(f"{origins[-1]}:"):
                member = seisbench.stored_array(cells, len(parts), self.settings, self.waveforms[k])
            parts.append(Part(self.waveforms[k], member=member))
        own: dict[str, Any] = {
            name: None if pd.isna(x := values[index]) else x for name, values in self._roles.items()
        }
        paths = tuple(dict.fromkeys(part.path for part in parts))
        return Event(
            **own,
            paths=paths,
            path_text=paths[0].name,
            utc=own["start"] is not None,
            origin=origins[0],
            parts=tuple(parts),
        )

    def other_columns(self) -> pd.DataFrame:
        """Return the metadata of each event's first row."""
        first = self.rows[self.edges[:-1]]
        return (
            self.columns
            if len(first) == len(self.columns)
            else self.columns.iloc[first].reset_index(drop=True)
        )

    @cached_property
    def waveforms(self) -> list[Path]:
        """The HDF5 file of each of `files`."""
        return [file.absolute().parent.resolve() / seisbench.waveforms_name(file) for file in self.files]

    @cached_property
    def _stored(self) -> dict[str, Any]:
        return {
            name.lower(): self.columns[name].array for name in self.columns if seisbench.describes_array(name)
        }

    @cached_property
    def _roles(self) -> dict[str, Any]:
        return {name: self.table[name].array for name in _ROLES}


def _read_file(file: Path, settings: CatalogSettings, others: bool) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return each row's `_ROLES`, and its other columns."""
    options: dict[str, Any] = {
        "keep_default_na": False,
        "encoding": settings.encoding or "utf-8-sig",
        "index_col": False,
    }
    head = pd.read_csv(file, nrows=200, dtype=str, **options)
    sample = Table(file, list(head.columns), list(enumerate(head.to_numpy().tolist(), 2)), ",")
    named = {
        role: column.name for role, column in find_columns(sample, settings, seisbench.OWN_COLUMNS).items()
    }
    if "trace_name" not in head or named.keys() - set(_ROLES):
        raise ValueError(f"{file} has columns that only the general reader knows.")
    text = {"trace_name", *named.values(), *(name for name in head if name.endswith("_code"))}
    kept = [name for name in head if others or name in named.values() or seisbench.describes_array(name)]
    with pd.read_csv(  # not with usecols, which lets a row with too many cells pass
        file, dtype=dict.fromkeys(text, str), na_values=["", "nan"], chunksize=_ROWS_AT_ONCE, **options
    ) as chunks:
        columns = pd.concat((chunk[kept].copy() for chunk in chunks), ignore_index=True)
    roles = pd.DataFrame(
        {role: columns[named[role]].str.strip() if role in named else None for role in _ROLES}, columns.index
    )
    for role in ("id", "group", "split"):
        if role in named:
            roles[role] = roles[role].mask(
                roles[role].isin([*settings.missing, "NA", "None"] if role == "id" else settings.missing)
            )
    if "split" in named:
        roles["split"] = roles["split"].str.lower().replace(SPLITS)
    if (nameless := roles["id"].isna()).any():
        chunk = seisbench.chunk_of(file)
        prefix = (f"{chunk}:" if chunk else "") + ("row " if "id" in named else "")
        roles["id"] = roles["id"].mask(nameless, prefix + pd.Series(columns.index + 1).astype(str))
    times = pd.to_datetime(roles["start"], utc=True, format="ISO8601")
    roles["start"] = (times - pd.Timestamp(0, tz="UTC")).dt.total_seconds()
    return roles, columns.drop(columns=[name for role, name in named.items() if role != "start"])


def _joined(roles: pd.DataFrame, path: Path) -> tuple[pd.DataFrame, np.ndarray]:
    """Return a row for each id, and for each row of `roles` the number of its event."""
    event, ids = pd.factorize(roles["id"])
    if len(ids) == len(roles):
        return roles, event
    table = pd.DataFrame({"id": ids, "start": roles["start"].groupby(event).min().to_numpy()})
    for role in ("label", "group", "split"):
        codes, values = pd.factorize(roles[role])
        agreed = np.full(len(ids), -1)
        np.maximum.at(agreed, event, codes)
        if len(odd := np.flatnonzero((codes >= 0) & (codes != agreed[event]))):
            raise TremoraError(
                f'{path}: the rows of event "{ids[event[odd[0]]]}" differ in their {role}. Rows that '
                "share an id are one event: correct them, or set catalog.id_column=none."
            )
        table[role] = pd.Categorical.from_codes(agreed, values)
    return table, event


def _with_classes(table: pd.DataFrame, settings: CatalogSettings) -> tuple[pd.DataFrame, np.ndarray]:
    """Apply the settings' classes. Return the events that stay, and which those are."""
    codes, labels = pd.factorize(table["label"])
    each = [Event(str(k), label=label) for k, label in enumerate(labels)]
    counts = dict(zip(labels, np.bincount(codes[codes >= 0]).tolist(), strict=True))
    classes, kept = np.full(len(labels) + 1, None), np.r_[np.zeros(len(labels), bool), True]
    for event in apply_classes(each, settings, strict=False, cells=counts):
        classes[int(event.id)], kept[int(event.id)] = event.label, True
    table = table.assign(label=pd.Series(classes[codes], dtype=object))
    return (table if kept.all() else table[kept[codes]].reset_index(drop=True)), kept[codes]
