"""The cache's many small entries: one SQLite table, written in batches."""

import sqlite3
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from resfm_cli.util.atomic import DISK_FULL, writing
from resfm_cli.util.errors import InputError

_COMMIT_SECONDS = 0.5
_COMMIT_BYTES = 8 << 20
_SETUP = """
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = OFF;  -- A kill cannot undo a write, and what a power cut damages is rebuilt.
    PRAGMA cache_size = -32000;
    CREATE TABLE IF NOT EXISTS entries (key TEXT PRIMARY KEY, value BLOB);
"""
_NO_LOCKS = "its file system cannot lock it. Choose a place on a local disk"
# The failures that starting afresh would not cure. Any other means damage.
_EXPLANATIONS = {
    sqlite3.SQLITE_FULL: DISK_FULL,
    sqlite3.SQLITE_IOERR: "the disk is full or failing. Free some space or choose another place",
    sqlite3.SQLITE_CANTOPEN: "it cannot be opened. Check the folder's permissions or choose another place",
    sqlite3.SQLITE_BUSY: "another program holds it. Close that program",
    sqlite3.SQLITE_LOCKED: "another program holds it. Close that program",
    sqlite3.SQLITE_PROTOCOL: _NO_LOCKS,
    sqlite3.SQLITE_IOERR_LOCK: _NO_LOCKS,
    sqlite3.SQLITE_IOERR_RDLOCK: _NO_LOCKS,
    sqlite3.SQLITE_IOERR_SHMLOCK: _NO_LOCKS,
}
# Filed under I/O errors, though it is the file's content that is wrong.
_DAMAGE = (sqlite3.SQLITE_IOERR_SHORT_READ, sqlite3.SQLITE_IOERR_DATA, sqlite3.SQLITE_IOERR_CORRUPTFS)
T = TypeVar("T")


def _explanation(code: int) -> str | None:
    """None for damage. An extended code holds its general one in the low byte."""
    return None if code in _DAMAGE else _EXPLANATIONS.get(code) or _EXPLANATIONS.get(code & 0xFF)


class SmallEntries:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._lock = threading.Lock()
        self._connection: sqlite3.Connection | None = None
        self._pending: dict[str, bytes] = {}
        self._pending_bytes = 0
        self._timer: threading.Timer | None = None
        self._failed = False
        self._run(lambda connection: None)  # An unwritable folder shows now, before any work is done.

    def get(self, key: str) -> bytes | None:
        with self._lock:
            if key in self._pending:
                return self._pending[key]
            query = "SELECT CAST(value AS BLOB) FROM entries WHERE key = ?"
            row = self._run(lambda connection: connection.execute(query, (key,)).fetchone())
        return row[0] if row else None

    def put(self, key: str, value: bytes) -> None:
        with self._lock:
            self._pending[key] = value
            self._pending_bytes += len(value)
            if self._pending_bytes >= _COMMIT_BYTES or self._failed:
                self._commit()
            elif self._timer is None:
                self._timer = threading.Timer(_COMMIT_SECONDS, self._commit_on_time)
                self._timer.daemon = True
                self._timer.start()

    def keep_only(self, keys: set[str]) -> None:
        def delete(connection: sqlite3.Connection) -> None:
            stale = [row for row in connection.execute("SELECT key FROM entries") if row[0] not in keys]
            if stale:
                with connection:
                    connection.executemany("DELETE FROM entries WHERE key = ?", stale)
                connection.execute("VACUUM")  # Or the file would keep its size.

        with self._lock:
            self._commit()
            self._run(delete)

    def close(self) -> None:
        with self._lock:
            if self._timer:
                self._timer.cancel()
                self._timer = None
            try:
                self._commit()
            finally:
                self._pending.clear()
                self._disconnect()

    def _commit_on_time(self) -> None:
        # Nobody would see an error in this thread. The next `put` tries again and raises it.
        with self._lock, suppress(InputError):
            self._timer = None
            self._commit()

    def _commit(self) -> None:
        def insert(connection: sqlite3.Connection) -> None:
            with connection:
                connection.executemany("INSERT OR REPLACE INTO entries VALUES (?, ?)", self._pending.items())

        if self._pending:
            self._failed = True
            self._run(insert)
            self._pending, self._pending_bytes, self._failed = {}, 0, False

    def _run(self, action: Callable[[sqlite3.Connection], T], may_rebuild: bool = True) -> T:
        try:
            return action(self._connection or self._connect())
        except (sqlite3.Error, UnicodeDecodeError, MemoryError) as error:
            self._disconnect()
            explanation = _explanation(getattr(error, "sqlite_errorcode", 0))
            if explanation or not may_rebuild:
                explanation = explanation or f"{error}. Delete the folder or choose another place"
                raise InputError(f"Cannot write the cache {self._path}: {explanation}.") from error
        with writing(self._path.parent):
            for suffix in ("-wal", "-shm", ""):
                Path(f"{self._path}{suffix}").unlink(missing_ok=True)
        return self._run(action, may_rebuild=False)

    def _connect(self) -> sqlite3.Connection:
        with writing(self._path.parent):
            self._path.parent.mkdir(parents=True, exist_ok=True)
        self._connection = sqlite3.connect(self._path, check_same_thread=False)
        self._connection.executescript(_SETUP)
        return self._connection

    def _disconnect(self) -> None:
        if self._connection:
            self._connection.close()
            self._connection = None
