"""Training's own process. The scenes are prepared in its parent, since undistorting needs pycolmap."""

from dataclasses import asdict, replace
from typing import Any

from resfm_cli.network.serving import Parent, serve


def _train(setup: dict[str, Any], parent: Parent) -> None:
    from resfm_cli.cache.records import from_arrays
    from resfm_cli.network.modules.devices import choose_device
    from resfm_cli.network.options import TrainingOptions
    from resfm_cli.network.training.loop import train_network
    from resfm_cli.settings.settings_file import apply_settings

    options = apply_settings(TrainingOptions(), setup, "training")
    options = replace(options, device=choose_device(options.device, parent.note))
    parent.reply({"device": options.device})
    training, validation = (
        [from_arrays(parent.request()[1]) for _ in range(count)] for count in parent.request()[0]["scenes"]
    )
    curves = train_network(training, validation, options, lambda row: parent.reply({"row": asdict(row)}))
    parent.reply({"curves": [asdict(row) for row in curves]})


if __name__ == "__main__":
    serve(_train)
