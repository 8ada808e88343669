"""Opening someone else's SQLite file without changing it or leaving anything beside it."""

import os
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path, PurePath
from urllib.parse import quote

from resfm_cli.util.atomic import writing
from resfm_cli.util.scratch import scratch_folder


def sqlite_address(path: PurePath) -> str:
    """Not `as_uri`, which makes the server of a UNC path the URI's host. SQLite refuses any host."""
    text = quote(os.fsencode(path.as_posix()), safe="/:")
    return f"file://{text}" if text.startswith("/") else f"file:///{text}"


@contextmanager
def open_read_only(path: Path) -> Iterator[sqlite3.Connection]:
    # A plain mode=ro will not do: it makes -wal and -shm files, and fails where it cannot.
    path = path.resolve()
    logs = [
        log for log in (Path(f"{path}-wal"), Path(f"{path}-journal")) if log.is_file() and log.stat().st_size
    ]
    with ExitStack() as stack:
        if not logs:
            address = f"{sqlite_address(path)}?mode=ro&immutable=1"
        elif Path(f"{path}-shm").is_file():  # A writer has it open, or was killed.
            address = f"{sqlite_address(path)}?mode=ro&readonly_shm=1"
        else:  # SQLite has to write in order to apply this log, so it gets a copy.
            with writing(Path(tempfile.gettempdir())):
                scratch = stack.enter_context(scratch_folder())
                for file in (path, *logs):
                    shutil.copyfile(file, scratch / file.name)
            address = sqlite_address(scratch / path.name)
        connection = stack.enter_context(closing(sqlite3.connect(address, uri=True)))
        connection.text_factory = lambda text: text.decode("utf-8", "surrogateescape")
        connection.execute("PRAGMA trusted_schema = OFF")
        connection.execute("BEGIN")  # Every query sees the same state, even beside a writer.
        yield connection
