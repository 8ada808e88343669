"""360° video of a walk through the rendered town, with a pole and the person who holds it."""

from itertools import product

import av
import numpy as np

from resfm_cli.geometry.poses import transposed
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.model import Model
from resfm_cli.scene.photo import Photo, PhotoSet
from resfm_cli.scene.tracks import Tracks
from resfm_cli.synthetic.raster import Face, PanoramaRasteriser
from resfm_cli.synthetic.rendering import street_walk
from resfm_cli.synthetic.town import build_block
from tests.support.pictures import texture

NO_TRACKS = Tracks(np.zeros(0, int), np.zeros(0, int), np.zeros((0, 2)))
# Middles and half sides in the camera's frame, in metres: the pole, a head and a body.
CARRIER = [
    ([0, 0.6, 0], [0.015, 0.5, 0.015]),
    ([0.05, 0.45, -0.45], [0.09, 0.11, 0.09]),
    ([0.05, 1.2, -0.45], [0.25, 0.64, 0.13]),
]


def carrier_faces(world_from_cam, centre, sway):
    for number, (middle, half) in enumerate(CARRIER):
        cloth = np.asarray(texture(number, (64, 64), 6)) // 2
        for axis, sign in product(range(3), (1, -1)):
            out, down, across = (
                sign * np.roll(np.diag(half), -axis, 0) * [[1], [sign], [1]]
            ) @ world_from_cam.T
            origin = centre + world_from_cam @ (middle + sway * (number > 0)) + out - across - down
            yield Face(origin, 2 * across, 2 * down, cloth)


def walk(metres, width, seed=0):
    """The true model, with a video's names, and its pictures as RGB."""
    rng, camera = np.random.default_rng(seed), Camera.panorama(width, width // 2)
    poses, rasteriser = street_walk(np.asarray(metres, float), rng), PanoramaRasteriser(camera)
    town = [face for place in product((-1, 0, 1), repeat=2) for face in build_block(*place, seed, True)]

    def pictures():
        for rotation, centre in zip(poses.rotation, poses.centres, strict=True):
            person = carrier_faces(transposed(rotation), centre, rng.normal(0, 0.008, 3))
            yield rasteriser.draw([*town, *person], rotation, centre)[..., ::-1].copy()

    photos = tuple(Photo(f"frame_{index:06d}.jpg", 0) for index in range(len(poses)))
    return Model(PhotoSet(photos, (camera,)), poses, np.zeros((0, 3)), NO_TRACKS), pictures()


def write_video(path, size, pictures):
    with av.open(str(path), "w") as container:
        stream = container.add_stream("libx264", 10, {"crf": "20", "preset": "ultrafast", "threads": "1"})
        stream.width, stream.height = size
        for picture in pictures:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(picture, "rgb24")))
        container.mux(stream.encode())
    return path
