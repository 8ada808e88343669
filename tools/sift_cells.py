"""Learn the cells of the descriptor search from the training scenes, and write them to weights/."""

import argparse

import cv2
import numpy as np
from safetensors.numpy import save_file

from benchmarks.harness.scenes import ROOT, training_scenes
from resfm_cli.matching.root_sift import root_sift
from resfm_cli.matching.search.cells import CELL_COUNT, CELLS_FILE


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    descriptors = []
    for scene in training_scenes():
        grey = cv2.imread(str(min((scene / "images").iterdir())), cv2.IMREAD_GRAYSCALE)
        descriptors.append(root_sift(cv2.SIFT.create(4000, 3, 0.02).detectAndCompute(grey, None)[1]))
    cv2.setRNGSeed(0)
    stop = (cv2.TERM_CRITERIA_MAX_ITER, 30, 0)
    samples = np.vstack(descriptors).astype(np.float32)
    _, _, centres = cv2.kmeans(samples, CELL_COUNT, None, stop, 1, cv2.KMEANS_PP_CENTERS)
    metadata = {"format": "resfm-cells", "format_version": "1"}
    save_file({"centres": np.rint(centres).astype(np.uint8)}, ROOT / "weights" / CELLS_FILE, metadata)


if __name__ == "__main__":
    main()
