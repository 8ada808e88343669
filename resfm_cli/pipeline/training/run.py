"""Prepare the scenes of a training config, and train on them."""

from contextlib import closing

from threadpoolctl import threadpool_limits

from resfm_cli.cache.records import to_arrays
from resfm_cli.context.torch_process import TorchProcess
from resfm_cli.network.options import TrainingOptions
from resfm_cli.network.training.curves import Epoch
from resfm_cli.network.training.samples import Example
from resfm_cli.pipeline.run_folder import RunFolder
from resfm_cli.pipeline.training.examples import load_examples
from resfm_cli.settings.settings_file import settings_dict
from resfm_cli.util.atomic import writing
from resfm_cli.util.progress import Progress

_STOPPED = (
    "The training process stopped: {}. If memory ran out, lower max_photos or observations_per_photo. "
    "The same command goes on from the last epoch."
)


def run_training(options: TrainingOptions, progress: Progress) -> list[Epoch]:
    trainer = TorchProcess("resfm_cli.pipeline.training.worker", settings_dict(options), _STOPPED)
    with closing(trainer):
        trainer.reply()  # What is wrong with the device is said before the scenes are prepared.
        trainer.pass_on_notes(progress)
        with writing(options.output.parent):
            options.output.parent.mkdir(parents=True, exist_ok=True)
        # The trainer must have ended before the folder's lock is given up.
        with RunFolder(options.run_folder) as folder, closing(trainer):
            with threadpool_limits({"libscipy_openblas": 1}):
                _hand_over(trainer, *load_examples(options, folder.cache, progress))
            progress.start("training", options.epochs)
            return _follow(trainer, progress)


def _hand_over(trainer: TorchProcess, training: list[Example], validation: list[Example]) -> None:
    trainer.send({"scenes": [len(training), len(validation)]})
    for examples in (training, validation):
        while examples:  # Each is given up once sent, so that memory never holds them all twice.
            trainer.send({}, to_arrays(examples.pop(0)))


def _follow(trainer: TorchProcess, progress: Progress) -> list[Epoch]:
    reported = 0
    while "row" in (header := trainer.reply()[0]):
        row = Epoch(**header["row"])
        progress.advance(row.epoch - reported)
        reported = row.epoch
        if row.validation:
            progress.note(
                f"Epoch {row.epoch}: validation losses {row.validation[0]:.4f} (outliers), "
                f"{row.validation[1]:.4f} (reprojection)."
            )
    return [Epoch(**row) for row in header["curves"]]
