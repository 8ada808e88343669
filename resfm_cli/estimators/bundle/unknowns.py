"""Which column of the reduced camera system each pose and intrinsic term has."""

import numpy as np
import scipy

from resfm_cli.estimators.bundle.projection import DISTORTION_TERMS, TERMS
from resfm_cli.estimators.rigs import RigPoses
from resfm_cli.geometry.graphs import adjacency
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.util.arrays import Bools, Floats, Ints

_MIN_OBSERVATIONS_TO_CALIBRATE = 30
_DENSE_UP_TO = 900  # Unknowns.
_OF_THE_LENS = np.isin(TERMS, ("focal", *DISTORTION_TERMS))  # Upright and sideways shots share these.
# Each needs kernels of its own, so there are few. Terms that a set has to spare are held.
_TERM_SETS = ((), ("focal", "k1"), ("focal", "cx", "cy", "k1"), TERMS[:6], TERMS)
HELD = -1


class Unknowns:
    """Each photo has a rotation (3), a centre (3), and the `terms` of its camera. In a rig, the rotation
    and the centre are its frame's, and its sensor's offset (6) follows them.

    The first `banded` columns are single photos' or frames' own, in an order that keeps their matrix
    banded. The shared ones follow.
    """

    def __init__(
        self, photo_set: PhotoSet, seen: Ints, edges: Ints, intrinsics: str, rigs: RigPoses | None = None
    ) -> None:
        """`seen` counts each photo's observations, and `edges` are the photos that share points."""
        photos, cameras, camera = len(photo_set), len(photo_set.cameras), photo_set.camera_index
        lens = np.arange(cameras)
        lens[camera] = photo_set.lens_index
        free = np.array([[term in each.free_terms for term in TERMS] for each in photo_set.cameras])
        free[:, {"none": 0, "focal": 1, "all": len(TERMS)}[intrinsics] :] = False
        first: dict[str | int, int] = {}
        body = np.array(
            [first.setdefault(each.choice.body or n, n) for n, each in enumerate(photo_set.cameras)]
        )
        owner = np.where(_OF_THE_LENS, lens[:, None], np.arange(cameras)[:, None])
        zooms = np.bincount(body)[body] > 1
        owner[zooms, 1:] = body[zooms, None]
        for term, owners in enumerate(owner.T):
            free[:, term] &= (
                np.bincount(owners[camera], seen, cameras)[owners] >= _MIN_OBSERVATIONS_TO_CALIBRATE
            )
        self.observations_per_lens = float(seen.sum() / len(np.unique(photo_set.lens_index)))
        wanted = set(np.compress(free.any(axis=0), TERMS))
        self.terms = next(terms for terms in _TERM_SETS if wanted <= set(terms))
        used = [TERMS.index(term) for term in self.terms]

        term_name = np.where(free, 12 * photos + owner * len(TERMS) + np.arange(len(TERMS)), HELD)
        held = np.array([bool(photo.known_pose and photo.known_pose.held) for photo in photo_set.photos])
        self.determined = held | (rigs.posed if rigs else seen > 0)
        pose_name = _names(rigs.frame if rigs else np.arange(photos), self.determined & ~held)
        if rigs:
            offset_name = _names(photos + rigs.sensor, rigs.posed & rigs.free[rigs.sensor])
            pose_name, edges = np.hstack([pose_name, offset_name]), np.vstack([edges, photo_set.rig_edges])
        names = np.hstack([pose_name, term_name[camera][:, used]])
        users = np.bincount(names[names != HELD], minlength=12 * photos + free.size)
        self.count = int(np.count_nonzero(users))
        own = np.zeros(0, np.int64)
        if self.count > _DENSE_UP_TO:
            own = names[scipy.sparse.csgraph.reverse_cuthill_mckee(adjacency(edges, photos))].ravel()
            own = own[(own != HELD) & ((users[own] == 1) | (own < 6 * photos))]
            own = own[np.sort(np.unique(own, return_index=True)[1])]
        self.banded = len(own)
        column = np.full(len(users) + 1, HELD)
        column[np.append(own, np.setdiff1d(np.flatnonzero(users), own))] = np.arange(self.count)
        self.of_photo: Ints = column[names]  # (photos, 6 or 12 + terms)
        self.of_pose: Ints = self.of_photo[:, : pose_name.shape[1]]
        self.of_camera: Ints = column[term_name]  # (cameras, TERMS)

    def by_column(self, of_photo: Floats) -> Floats:
        """The photos' values, added up where they share a column."""
        return np.bincount(self.of_photo.ravel() + 1, of_photo.ravel(), self.count + 1)[1:]


def _names(owner: Ints, free: Bools) -> Ints:
    return np.where(free[:, None], 6 * owner[:, None] + np.arange(6), HELD)
