"""Feature vectors out, a block of events at a time: NumPy archive, Parquet or CSV."""

import zipfile
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pandas as pd

from tremora.errors import import_extra
from tremora.io.atomic import atomic_file
from tremora.io.tables import write_rows

SUFFIXES = (".npz", ".parquet", ".csv")
_VERSION = 1


def write_features(
    path: Path, ids: Sequence[str], labels: Sequence[str], names: Sequence[str], blocks: Iterable[np.ndarray]
) -> None:
    """Write features in the format that `path`'s suffix names. `blocks` are (event, feature), in order."""
    vectors = (block.astype("<f4") for block in blocks)
    if path.suffix.lower() == ".csv":
        rows = zip(ids, labels, chain.from_iterable(vectors), strict=True)
        write_rows(path, ["id", "label", *names], ([i, label, *row] for i, label, row in rows))
        return
    write = {".npz": _npz, ".parquet": _parquet}[path.suffix.lower()]
    with atomic_file(path) as file:
        write(file, ids, labels, names, vectors)


def _npz(
    file: BinaryIO,
    ids: Sequence[str],
    labels: Sequence[str],
    names: Sequence[str],
    blocks: Iterable[np.ndarray],
) -> None:
    np.savez(file, id=np.array(ids), label=np.array(labels), names=np.array(names), format_version=_VERSION)
    with zipfile.ZipFile(file, "a") as archive, archive.open("features.npy", "w", force_zip64=True) as member:
        header = {"descr": "<f4", "fortran_order": False, "shape": (len(ids), len(names))}
        np.lib.format.write_array_header_1_0(member, header)
        for block in blocks:
            member.write(block.tobytes())


def _frames(
    ids: Sequence[str], labels: Sequence[str], names: Sequence[str], blocks: Iterable[np.ndarray]
) -> Iterator[pd.DataFrame]:
    done = 0
    for block in blocks:
        part = slice(done, done := done + len(block))
        text = pd.DataFrame({"id": ids[part], "label": labels[part]})
        yield pd.concat([text, pd.DataFrame(block, columns=list(names))], axis=1)


def _parquet(
    file: BinaryIO,
    ids: Sequence[str],
    labels: Sequence[str],
    names: Sequence[str],
    blocks: Iterable[np.ndarray],
) -> None:
    arrow, parquet = import_extra("pyarrow", "parquet"), import_extra("pyarrow.parquet", "parquet")
    columns = [
        ("id", arrow.string()),
        ("label", arrow.string()),
        *((name, arrow.float32()) for name in names),
    ]
    schema = arrow.schema(columns, metadata={"tremora_format_version": str(_VERSION)})
    with parquet.ParquetWriter(file, schema, use_dictionary=False) as writer:
        for frame in _frames(ids, labels, names, blocks):
            writer.write_table(arrow.Table.from_pandas(frame, schema, preserve_index=False))
