"""Prepare the scenes of a training config, and train on them."""

from threadpoolctl import threadpool_limits

from resfm_cli.network.devices import choose_device
from resfm_cli.network.options import TrainingOptions
from resfm_cli.network.training import Epoch, train_network
from resfm_cli.pipeline.run_folder import RunFolder
from resfm_cli.pipeline.training_data import load_examples
from resfm_cli.scene.atomic import writing
from resfm_cli.scene.progress import Progress


def run_training(options: TrainingOptions, progress: Progress) -> list[Epoch]:
    choose_device(options.device)
    with writing(options.output.parent):
        options.output.parent.mkdir(parents=True, exist_ok=True)
    with RunFolder(options.run_folder) as folder, threadpool_limits({"libscipy_openblas": 1}):
        training, validation = load_examples(options, folder.cache, progress)
        progress.start("training", options.epochs)
        reported = 0

        def watch(row: Epoch) -> None:
            nonlocal reported
            progress.advance(row.epoch - reported)
            reported = row.epoch
            if row.validation:
                progress.note(
                    f"Epoch {row.epoch}: validation losses {row.validation[0]:.4f} (outliers), "
                    f"{row.validation[1]:.4f} (reprojection)."
                )

        return train_network(training, validation, options, watch)
