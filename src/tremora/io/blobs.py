"""Bytes by key in one SQLite file, with the time of each one's last use.

Each call opens the file anew, so threads, forked workers and other runs can share it, and it may be deleted.
"""

import sqlite3
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path

NAME = "entries-1.sqlite"

_SAME_USE_S = 3600  # a read is written down no more often, or every read would be a write
_SCHEMA = """
PRAGMA auto_vacuum = FULL;
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS uses (key TEXT PRIMARY KEY, used REAL, size INTEGER) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS blobs (key TEXT PRIMARY KEY, data BLOB);
COMMIT;
"""


def read_many(folder: Path, keys: Sequence[str]) -> list[bytes | None]:
    with suppress(sqlite3.Error), _opened(folder) as db:
        query, now = "SELECT data, used FROM blobs JOIN uses USING (key) WHERE key = ?", time.time()
        found = [(db.execute(query, [key]).fetchall() or [(None, now)])[0] for key in keys]
        if stale := [
            (now, key) for key, (_, used) in zip(keys, found, strict=True) if now - used > _SAME_USE_S
        ]:
            with suppress(sqlite3.OperationalError), db:  # a cache that is read-only still serves
                db.executemany("UPDATE uses SET used = ? WHERE key = ?", stale)
        return [data for data, _ in found]
    return [None] * len(keys)


def held(folder: Path, keys: Sequence[str]) -> list[bool]:
    with suppress(sqlite3.Error), _opened(folder) as db:
        return [bool(db.execute("SELECT 1 FROM uses WHERE key = ?", [key]).fetchall()) for key in keys]
    return [False] * len(keys)


def write_many(folder: Path, entries: Mapping[str, bytes], beside: int = 0) -> None:
    """Store entries that have `beside` more bytes in a file of their own. Raises OSError or sqlite3.Error."""
    folder.mkdir(parents=True, exist_ok=True)
    with _opened(folder, "rwc") as db:
        if not db.execute("PRAGMA schema_version").fetchall()[0][0]:
            db.executescript(_SCHEMA)
        sizes = [(key, time.time(), len(data) + beside) for key, data in entries.items()]
        with db:
            db.executemany("REPLACE INTO blobs VALUES (?, ?)", entries.items())
            db.executemany("REPLACE INTO uses VALUES (?, ?, ?)", sizes)


def uses(folder: Path) -> list[tuple[float, int, str]]:
    """Return each entry's last use, size and key."""
    with suppress(sqlite3.Error), _opened(folder) as db:
        return db.execute("SELECT used, size, key FROM uses").fetchall()
    return []


def total(folder: Path) -> int:
    with suppress(sqlite3.Error), _opened(folder) as db:
        return int(db.execute("SELECT TOTAL(size) FROM uses").fetchall()[0][0])
    return 0


def remove(folder: Path, keys: Sequence[str]) -> None:
    for first in range(0, len(keys), 1000):  # a few at a time, so that other runs do not wait long
        with suppress(sqlite3.Error), _opened(folder) as db, db:
            for table in ("blobs", "uses"):
                db.executemany(f"DELETE FROM {table} WHERE key = ?", zip(keys[first : first + 1000]))


@contextmanager
def _opened(folder: Path, mode: str = "rw") -> Iterator[sqlite3.Connection]:
    path = (folder / NAME).absolute()
    try:
        with closing(sqlite3.connect(f"{path.as_uri()}?mode={mode}", timeout=60, uri=True)) as db:
            db.execute("PRAGMA synchronous = OFF")  # what a power cut damages is noticed, and made again
            yield db
    except sqlite3.DatabaseError as error:
        if getattr(error, "sqlite_errorcode", 0) & 0xFF in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
            with suppress(OSError):
                path.unlink()
        raise
