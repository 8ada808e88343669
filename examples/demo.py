"""Render photos of a small town with known poses, to try resfm on."""

import argparse
from pathlib import Path

from resfm_cli.synthetic.rendering import render_scene

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", nargs="?", type=Path, default=Path("runs/demo"), help="default: %(default)s")
folder = parser.parse_args().folder

truth = render_scene(folder, photos=16, size=(800, 600))
print(
    f"Rendered {len(truth.photo_set)} photos in {folder / 'images'}. Their true poses are in {folder / 'gt'}."
)
