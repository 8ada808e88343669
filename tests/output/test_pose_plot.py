from xml.etree import ElementTree

import numpy as np
import pytest

from resfm_cli.output.pose_plot import plot_poses
from resfm_cli.scene.photo import Photo
from resfm_cli.util.errors import InputError
from tests.support.output_scenes import model_of, ring

NAMES = ["$\\broken{$.jpg", "<b>&.jpg", "写真.jpg", "caf\udce9.jpg"]
MODEL = model_of(ring(4), np.eye(3), photos=[Photo(name, 0) for name in NAMES])


def test_names_stay_text(tmp_path):
    plot_poses(MODEL, MODEL, tmp_path / "poses.svg")
    texts = set(ElementTree.parse(tmp_path / "poses.svg").getroot().itertext())
    assert {*NAMES[:3], "caf?.jpg", "4 of the reference's 4 photos"} <= texts


@pytest.mark.parametrize(("name", "opening"), [("a.PNG", b"\x89PNG"), ("a.pdf", b"%PDF")])
def test_the_suffix_chooses_the_format(tmp_path, name, opening):
    plot_poses(MODEL, MODEL, tmp_path / name)
    assert (tmp_path / name).read_bytes().startswith(opening)


def test_another_suffix_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"\.png, \.svg, \.pdf"):
        plot_poses(MODEL, MODEL, tmp_path / "poses.txt")
