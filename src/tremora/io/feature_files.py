"""Feature vectors out, a block of events at a time: NumPy archive, Parquet or CSV."""

import zipfile
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from tremora.errors import import_extra
from tremora.io.atomic import atomic_file
from tremora.io.tables import write_rows

SUFFIXES = (".npz", ".parquet", ".csv")
_VERSION = 1


Text = Mapping[str, Sequence[str]]


def write_features(path: Path, text: Text, names: Sequence[str], blocks: Iterable[np.ndarray]) -> None:
    """Write features in the format that `path`'s suffix names.

    `text` holds the columns that say what each row is, from `id` on. `blocks` are (row, feature), in order.
    """
    vectors = (block.astype("<f4") for block in blocks)
    if path.suffix.lower() == ".csv":
        rows = zip(*text.values(), chain.from_iterable(vectors), strict=True)
        write_rows(path, [*text, *names], ([*words, *row] for *words, row in rows))
        return
    write = {".npz": _npz, ".parquet": _parquet}[path.suffix.lower()]
    with atomic_file(path) as file:
        write(file, text, names, vectors)


def _npz(file: BinaryIO, text: Text, names: Sequence[str], blocks: Iterable[np.ndarray]) -> None:
    arrays: dict[str, Any] = {key: np.array(words) for key, words in {**text, "names": names}.items()}
    np.savez(file, **arrays, format_version=_VERSION)
    with zipfile.ZipFile(file, "a") as archive, archive.open("features.npy", "w", force_zip64=True) as member:
        header = {"descr": "<f4", "fortran_order": False, "shape": (len(text["id"]), len(names))}
        np.lib.format.write_array_header_1_0(member, header)
        for block in blocks:
            member.write(block.tobytes())


def _parquet(file: BinaryIO, text: Text, names: Sequence[str], blocks: Iterable[np.ndarray]) -> None:
    arrow, parquet = import_extra("pyarrow", "parquet"), import_extra("pyarrow.parquet", "parquet")
    columns = [*((key, arrow.string()) for key in text), *((name, arrow.float32()) for name in names)]
    schema, done = arrow.schema(columns, metadata={"tremora_format_version": str(_VERSION)}), 0
    with parquet.ParquetWriter(file, schema, use_dictionary=False) as writer:
        for block in blocks:
            part = slice(done, done := done + len(block))
            words = pd.DataFrame({key: column[part] for key, column in text.items()})
            frame = pd.concat([words, pd.DataFrame(block, columns=list(names))], axis=1)
            writer.write_table(arrow.Table.from_pandas(frame, schema, preserve_index=False))
