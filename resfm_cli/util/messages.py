"""Messages between two of resfm's processes: a JSON header and plain arrays, never a pickle."""

import json
from typing import IO, Any

from resfm_cli.util.arrays import Arrays
from resfm_cli.util.packing import pack, unpack


def send(stream: IO[bytes], header: dict[str, Any], arrays: Arrays | None = None) -> None:
    for part in (json.dumps(header).encode(), pack(arrays or {})):
        stream.write(len(part).to_bytes(8, "little"))
        stream.write(part)
    stream.flush()


def receive(stream: IO[bytes]) -> tuple[dict[str, Any], Arrays]:
    """Raises EOFError when the other side has gone."""

    def read(size: int) -> bytes:
        if len(data := stream.read(size)) < size:
            raise EOFError
        return data

    header, arrays = (read(int.from_bytes(read(8), "little")) for _ in range(2))
    return json.loads(header), unpack(arrays)
