"""The network's own process, which loads torch while the photos are being read."""

from typing import Any

from resfm_cli.network.serving import Parent, serve


def _estimate(setup: dict[str, Any], parent: Parent) -> None:
    import torch

    from resfm_cli.network.modules.devices import choose_device, first_line
    from resfm_cli.network.modules.fine_tuning import estimate_scene
    from resfm_cli.network.modules.weights_file import network_for
    from resfm_cli.network.options import NetworkOptions
    from resfm_cli.network.problem import Problem
    from resfm_cli.settings.settings_file import apply_settings

    options = apply_settings(NetworkOptions(), setup["options"], "network")
    # The guided network's products are too small to share, and one thread keeps its sums in one order.
    torch.set_num_threads(1 if options.architecture.kind == "guided" else setup["threads"])
    device = choose_device(options.device, parent.note)
    network = network_for(options, setup["seed"])
    parent.reply({"device": device})

    def watch(_: object) -> None:
        parent.reply({"epoch": True})

    while True:
        header, arrays = parent.request()
        options, problem = apply_settings(options, header["options"], "network"), Problem(**arrays)
        try:
            estimate = estimate_scene(network.to(device), problem, options, watch)
        except RuntimeError as error:  # Such as a GPU with too little memory for the scene.
            if device == "cpu" or options.device != "auto":
                raise
            parent.note(f"The {device} device failed ({first_line(error)}), so the CPU is used.")
            device, network = "cpu", network_for(options, setup["seed"])
            estimate = estimate_scene(network, problem, options, watch)
        parent.reply({"device": device}, vars(estimate))


if __name__ == "__main__":
    serve(_estimate)
