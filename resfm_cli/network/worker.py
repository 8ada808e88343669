"""The network's own process. It loads torch while the photos are being read, and keeps torch's
OpenMP runtime apart from pycolmap's, a pair that aborts on macOS."""

import gc
import json
import os
import queue
import signal
import sys
import threading
from typing import IO, Any

from resfm_cli.scene.allocator import tune_allocator
from resfm_cli.scene.errors import InputError
from resfm_cli.scene.messages import receive, send


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent decides when this ends.
    tune_allocator()
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # A library that prints must not corrupt the replies.
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests,), daemon=True).start()
    try:
        _serve(json.loads(sys.argv[1]), requests, replies)
    except InputError as error:
        send(replies, {"error": str(error)})
    os._exit(0)


def _listen(requests: queue.SimpleQueue[Any]) -> None:
    try:
        while True:
            requests.put(receive(sys.stdin.buffer))
    finally:
        os._exit(0)  # However the parent ended, its pipe has closed.


def _serve(setup: dict[str, Any], requests: queue.SimpleQueue[Any], replies: IO[bytes]) -> None:
    gc.disable()  # Collections take a fifth of torch's import, and find nothing.
    import torch

    from resfm_cli.network.devices import choose_device
    from resfm_cli.network.fine_tuning import estimate_scene
    from resfm_cli.network.options import NetworkOptions
    from resfm_cli.network.problem import Problem
    from resfm_cli.network.weights_file import network_for
    from resfm_cli.scene.settings_file import apply_settings

    gc.freeze()
    gc.enable()
    options = apply_settings(NetworkOptions(), setup["options"], "network")
    # The guided network's products are too small to share, and one thread keeps its sums in one order.
    torch.set_num_threads(1 if options.architecture.kind == "guided" else setup["threads"])
    device = choose_device(options.device)
    network = network_for(options, setup["seed"]).to(device)
    send(replies, {"device": device})
    while True:
        header, arrays = requests.get()
        options = apply_settings(options, header["options"], "network")
        estimate = estimate_scene(
            network, Problem(**arrays), options, lambda _: send(replies, {"epoch": True})
        )
        send(replies, {}, vars(estimate))


if __name__ == "__main__":
    main()
