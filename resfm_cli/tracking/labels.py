"""Inlier and outlier labels from a COLMAP model, as the paper's appendix defines them."""

import numpy as np

from resfm_cli.estimators.triangulation import triangulate
from resfm_cli.formats.names import comparable_name
from resfm_cli.scene.model import Model
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.scene.tracks import TrackedScene, Tracks
from resfm_cli.util.arrays import Bools, Ints, group_indices, rank_within
from resfm_cli.util.errors import InputError

MAX_ERROR_PX = 4.0
_SAME_KEYPOINT_PX = 1.5


def label_observations(scene: TrackedScene, model: Model) -> tuple[Bools, Bools]:
    """Which observations are outliers, and which could be judged at all.

    Each track is triangulated with the model's poses, from those of its keypoints that lie on the
    corresponding track of the model. Where the model has none, because it holds no points or came
    from other keypoints, the track's largest agreeing set stands in.
    """
    posed = {comparable_name(name): image for image, name in enumerate(model.photo_set.names)}
    names = [comparable_name(name) for name in scene.photo_set.names]
    ours = np.array([image for image, name in enumerate(names) if name in posed], np.int64)
    if len(ours) < 2:
        raise InputError(
            f"The model and the tracks share {len(ours)} photo names, such as {model.photo_set.names[:1]} "
            f"against {scene.photo_set.names[:1]}. Use a model of the same photos."
        )
    theirs = np.array([posed[names[image]] for image in ours])
    shared, rows = scene.tracks.among(ours, len(scene.photo_set))
    enlargement = _sizes(model.photo_set, theirs) / _sizes(scene.photo_set, ours)
    if len(stretched := np.flatnonzero(np.abs(np.log(enlargement[:, 0] / enlargement[:, 1])) > 0.02)):
        raise InputError(
            f"{scene.photo_set.names[ours[stretched[0]]]} has another shape in the model than in the tracks. "
            "Use a model of the same photos, neither turned nor cropped."
        )
    tracks = Tracks(theirs[shared.image], shared.track, shared.xy * enlargement[shared.image])

    confirmed = tracks.in_long_tracks(_on_corresponding_track(tracks, model), 2)
    trusted = confirmed | (np.bincount(tracks.track, confirmed) == 0)[tracks.track]
    errors_px = triangulate(model.photo_set, model.poses, tracks, MAX_ERROR_PX, trusted).errors_px
    outlier, labelled = np.zeros((2, len(scene.tracks)), bool)
    outlier[rows], labelled[rows] = ~tracks.in_long_tracks(errors_px < MAX_ERROR_PX, 2), True
    return outlier, labelled


def _sizes(photo_set: PhotoSet, images: Ints) -> Ints:
    return np.array([(camera.width, camera.height) for camera in map(photo_set.camera_of, images)])


def _on_corresponding_track(tracks: Tracks, model: Model) -> Bools:
    from scipy.spatial import KDTree

    point = np.full(len(tracks), -1)
    known = dict(group_indices(model.observations.image))
    for image, rows in group_indices(tracks.image):
        if image in known:
            distance, nearest = KDTree(model.observations.xy[known[image]]).query(tracks.xy[rows])
            close = distance < _SAME_KEYPOINT_PX
            point[rows[close]] = model.observations.track[known[image][nearest[close]]]
    rows = np.flatnonzero(point >= 0)
    votes, vote, count = np.unique(
        np.column_stack([tracks.track[rows], point[rows]]), axis=0, return_inverse=True, return_counts=True
    )
    on_track = np.zeros(len(tracks), bool)
    on_track[rows] = (rank_within(votes[:, 0], -count) == 0)[vote.ravel()]
    return on_track
