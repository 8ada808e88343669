"""The child's side of a process for torch, whose OpenMP runtime aborts on macOS beside pycolmap's."""

import gc
import json
import os
import queue
import signal
import sys
import threading
from collections.abc import Callable
from importlib import import_module
from typing import IO, Any, NoReturn

from resfm_cli.util.allocator import tune_allocator
from resfm_cli.util.arrays import Arrays
from resfm_cli.util.errors import InputError
from resfm_cli.util.messages import receive, send


class Parent:
    """Takes over the standard streams, which are pipes to the parent."""

    def __init__(self) -> None:
        requests, self._replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
        os.dup2(2, 1)  # A library that prints must not corrupt the replies.
        # On Windows, scipy's libraries inspect stdin as they load, and would wait behind our read of it.
        with open(os.devnull, "rb") as nothing:  # noqa: PTH123
            os.dup2(nothing.fileno(), 0)
        self._requests: queue.SimpleQueue[tuple[dict[str, Any], Arrays]] = queue.SimpleQueue()
        threading.Thread(target=self._listen, args=(requests,), daemon=True).start()

    def request(self) -> tuple[dict[str, Any], Arrays]:
        return self._requests.get()

    def reply(self, header: dict[str, Any], arrays: Arrays | None = None) -> None:
        send(self._replies, header, arrays)

    def note(self, message: str) -> None:
        self.reply({"note": message})

    def _listen(self, requests: IO[bytes]) -> None:
        try:
            while True:
                self._requests.put(receive(requests))
        finally:
            os._exit(0)  # However the parent ended, its pipe has closed.


def serve(work: Callable[[dict[str, Any], Parent], None]) -> NoReturn:
    """Load torch, and run `work` on the set-up that is this process's argument."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent decides when this ends.
    tune_allocator()
    parent = Parent()
    gc.disable()  # Collections take a fifth of torch's import, and find nothing.
    import_module("torch")
    gc.freeze()
    gc.enable()
    try:
        work(json.loads(sys.argv[1]), parent)
    except InputError as error:
        parent.reply({"error": str(error)})
    os._exit(0)
