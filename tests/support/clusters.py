"""A Dask cluster on this machine."""

import json
import os
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager

import pytest

from tests.support.runs import wait_until

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class Cluster:
    """The programs that the docs name, on free ports of this machine."""

    def __init__(self, folder, stack):
        distributed = pytest.importorskip("distributed")
        self._folder, self._stack, self._workers = folder, stack, []
        record = folder / "scheduler.json"
        self.scheduler = self._start("scheduler", "--port", "0", "--scheduler-file", record)
        wait_until(lambda: record.exists() and record.read_text().endswith("}"))
        self.address = json.loads(record.read_text())["address"]
        self.client = distributed.Client(self.address, set_as_default=False)

    def add_workers(self, count=1, **environment):
        arguments = ("worker", self.address, "--nthreads", "1", "--no-nanny")
        self._workers += [self._start(*arguments, **environment) for _ in range(count)]
        wait_until(lambda: len(self.client.nthreads()) == len(self._workers))

    def keep_workers(self, count):
        while len(self._workers) > count:
            self._workers.pop().kill()
        wait_until(lambda: len(self.client.nthreads()) == len(self._workers))
        self.add_workers(count - len(self._workers))

    def _start(self, *arguments, **environment):
        log = self._stack.enter_context((self._folder / "dask.log").open("a"))
        process = subprocess.Popen(
            [sys.executable, "-m", "dask", *map(str, arguments), *LOOPBACK],
            cwd=self._folder,
            env=os.environ | {"DASK_TEMPORARY_DIRECTORY": str(self._folder)} | environment,
            stdout=log,
            stderr=log,
        )
        self._stack.enter_context(process)
        self._stack.callback(process.kill)
        return process


@contextmanager
def started_cluster(folder):
    with ExitStack() as stack:
        started = Cluster(folder, stack)
        with started.client:
            yield started


@pytest.fixture(scope="module")
def dask(tmp_path_factory):
    with started_cluster(tmp_path_factory.mktemp("dask")) as started:
        yield started


@pytest.fixture
def closed_address():
    """A port that is ours, and that nothing listens on."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"tcp://127.0.0.1:{held.getsockname()[1]}"


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr("resfm_cli.context.cluster._CONNECT_SECONDS", 1)
    monkeypatch.setattr("resfm_cli.context.cluster._POLL_SECONDS", 0.1)
    monkeypatch.setattr("resfm_cli.context.cluster._REPLACEMENT_SECONDS", 0.3)
