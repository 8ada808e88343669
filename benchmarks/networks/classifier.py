"""Both networks' outlier classifiers on the tracks of the paper's chaining, with COLMAP-derived labels."""

import argparse
from collections.abc import Iterator
from dataclasses import replace

from benchmarks.harness.scenes import BENCH, CALIBRATED
from benchmarks.harness.scoring import classification_cells, print_table
from benchmarks.harness.stages import tracks_of_scene
from resfm_cli.context.options import PRESETS
from resfm_cli.formats.colmap.model_files import read_model
from resfm_cli.network.modules.fine_tuning import estimate_scene
from resfm_cli.network.modules.weights_file import network_for
from resfm_cli.pipeline.training_data import example_of
from resfm_cli.tracking.labels import label_observations

_HEADER = (
    "scene",
    "outliers",
    "F of flagging all",
    "network",
    "precision",
    "outlier recall",
    "inlier recall",
    "F",
)


def rows(name: str) -> Iterator[tuple[str, ...]]:
    scene = tracks_of_scene(BENCH / name, PRESETS["paper"])
    outlier, labelled = label_observations(scene, read_model(BENCH / name / "gt"))
    share = outlier[labelled].mean()
    lead = name, f"{share:.1%}", f"{2 * share / (1 + share):.2f}"
    for preset, options in PRESETS.items():
        example = example_of(replace(scene, outlier=outlier, labelled=labelled), options.guided)
        network = network_for(options.network, 0)
        score = estimate_scene(network, example.problem, replace(options.network, epochs=0)).outlier_score
        flagged = score >= options.network.outlier_threshold
        yield (
            *lead,
            preset,
            *classification_cells(flagged[example.labelled], example.outlier[example.labelled]),
        )
        lead = "", "", ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", nargs="*", default=[*CALIBRATED, "fox", "reichstag"])
    scenes = parser.parse_args().scenes
    print_table("Outliers at the shipped thresholds", _HEADER, (row for name in scenes for row in rows(name)))


if __name__ == "__main__":
    main()
