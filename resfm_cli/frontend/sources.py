"""Each kind of input, brought to one form: a photo set with matches."""

from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

from resfm_cli.context.preloading import preload_scipy
from resfm_cli.context.runtime import Run
from resfm_cli.formats.colmap.database import is_database, read_database_with_ids
from resfm_cli.formats.colmap.model_numbering import DatabaseIds
from resfm_cli.formats.tracks_file import read_tracks
from resfm_cli.frontend.extraction import Chore, extract_all, without_regions
from resfm_cli.frontend.gpu_matching import LocalWorkers
from resfm_cli.frontend.pair_matching import PairMatcher
from resfm_cli.frontend.posed_photos import GivenPoses, with_given_poses
from resfm_cli.frontend.rigs import RigFlag, with_rig
from resfm_cli.frontend.stored_photos import (
    CameraFlags,
    with_camera_flags,
    with_photo_tags,
    with_settled_turns,
    with_user_choices,
)
from resfm_cli.frontend.tasks import Workers
from resfm_cli.matching.pair_choice import resolve_choice
from resfm_cli.photos.deep.tone import with_tone_curves
from resfm_cli.photos.finding import lies_within
from resfm_cli.photos.folder import MIN_PHOTOS, PhotoFolder, scan_folder
from resfm_cli.photos.panoramas import UNSTITCHED_VIDEO_SUFFIXES, unstitched
from resfm_cli.photos.video.frames import extract_frames, is_video
from resfm_cli.photos.video.gathering import FrameSettings
from resfm_cli.photos.wording import counted
from resfm_cli.scene.matches import Matches
from resfm_cli.scene.photo import PhotoSet, Skipped
from resfm_cli.scene.tracks import Tracks
from resfm_cli.tracking.chaining import matches_of_tracks
from resfm_cli.util.arrays import Bools
from resfm_cli.util.errors import InputError

Kind = Literal["photos", "video", "database", "tracks"]


@dataclass(frozen=True)
class Request:
    path: Path
    cameras: CameraFlags
    images: Path | None = None
    masks: Path | None = None
    cluster: str | None = None
    rig: RigFlag | None = None
    poses: GivenPoses | None = None

    def kind(self) -> Kind:
        """Also refuses the flags that do not apply to it."""
        kind = self._kind_by_content()
        if kind in ("photos", "video") and self.images:
            raise InputError(
                f"--images is for a database or a tracks file, "
                f"but {self.path} holds the {kind} itself. Leave it out."
            )
        if kind in ("database", "tracks") and self.masks:
            raise _holds_features(self.path, "--masks")
        if (
            self.path.suffix.lower() in UNSTITCHED_VIDEO_SUFFIXES
            and kind == "video"
            and not (self.cameras.model or self.cameras.calibration)
        ):
            raise unstitched(str(self.path))  # Unless one of its lenses is meant, as a fisheye.
        for folder, flag in ((self.images, "--images"), (self.masks, "--masks")):
            if folder and not folder.is_dir():
                raise InputError(f"{flag} needs a folder, and {folder} is not one. Correct the path.")
        return kind

    def _kind_by_content(self) -> Kind:
        try:
            if self.path.is_dir():
                return "photos"
            with self.path.open("rb") as file:
                zipped = file.read(2) == b"PK"
        except OSError as error:
            raise InputError(
                f"Cannot open {self.path}: {error.strerror}. "
                "Give a folder of photos, a video, a tracks file or a COLMAP database."
            ) from error
        if is_video(self.path):
            return "video"
        if is_database(self.path) or self.path.suffix.lower() == ".db":
            return "database"
        if self.path.suffix.lower() == ".npz" or (zipped and self.path.suffix.lower() != ".zip"):
            return "tracks"
        raise InputError(
            f"{self.path} is a single file, and not a video, a tracks file or a COLMAP database. "
            f"Give a folder of at least {MIN_PHOTOS} overlapping photos."
        )


@dataclass(frozen=True)
class FirstPass:
    """What a second pass over some of the photos needs."""

    folder: PhotoFolder
    feature_keys: list[str]
    cluster: str | None


@dataclass(frozen=True)
class Source:
    photo_set: PhotoSet
    matches: Matches
    folder: Path | None  # The photos, where they can be found.
    tracks: Tracks | None = None  # When the input was already chained.
    skipped: list[Skipped] = field(default_factory=list)
    masked_photos: int = 0
    pair_choice: str | None = None
    pairs_tried: int = 0
    still_pairs: int = 0
    database: DatabaseIds | None = None  # When the input was one.
    first_pass: FirstPass | None = None  # When the input was photos or a video.
    ignored: Bools | None = None  # For each photo, the cells that do not move with the scene.


def load_source(request: Request, out: Path, run: Run, meanwhile: Chore = preload_scipy) -> Source:
    """The frames of videos go to `out`/images. `meanwhile` is done if there are features to wait for."""
    kind = request.kind()
    if kind == "video":
        frames = extract_frames(request.path, out / "images", run.options.video, run.progress)
        for note in frames.notes:
            run.progress.note(note)
        return _from_photos(replace(request, path=out / "images"), None, run, meanwhile)
    if kind == "photos":
        return _from_photos(request, out, run, meanwhile)
    if request.cluster and not run.mapping_cluster:  # `tracks` maps nothing.
        raise _holds_features(request.path, "--cluster")

    run.progress.start("reading")
    database = None
    if kind == "database":
        database, matches = read_database_with_ids(request.path)
        photo_set, tracks, folder = database.photo_set, None, request.images
        photo_set = with_photo_tags(photo_set, folder, run.progress) if folder else photo_set
    else:
        scene, graph = read_tracks(request.path), run.options.view_graph
        photo_set, tracks, folder = scene.photo_set, scene.tracks, request.images or scene.folder
        matches = matches_of_tracks(tracks, len(photo_set), graph.pairs_per_photo, graph.min_matches)
    if len(photo_set) < MIN_PHOTOS:
        raise InputError(
            f"{request.path} holds {counted(len(photo_set), 'photo')}. "
            f"At least {MIN_PHOTOS} that overlap are needed."
        )
    if not (
        folder and any(lies_within(folder, name) and (folder / name).is_file() for name in photo_set.names)
    ):
        if request.images:
            raise InputError(
                f"{folder} holds none of the photos of {request.path}, such as {photo_set.names[0]}. "
                "Correct --images."
            )
        run.progress.note(
            "The photos are not at hand, so the points are grey. Name their folder with --images."
        )
        folder = None
    # COLMAP carries on from a model only if its cameras keep the database's models.
    flagged = with_camera_flags(photo_set, request.cameras, run.progress)
    flagged = with_settled_turns(flagged, matches, run.progress)
    flagged = with_tone_curves(flagged, folder, run.threads, run.progress) if folder else flagged
    flagged = with_given_poses(flagged, request.poses, request.cameras, run.progress)
    photo_set = with_user_choices(flagged, request.cameras, database is not None, run.progress)
    photo_set = with_rig(photo_set, request.rig) if request.rig else photo_set
    return Source(photo_set, matches, folder, tracks, database=database)


def _from_photos(request: Request, out: Path | None, run: Run, meanwhile: Chore) -> Source:
    """Without `out`, the folder holds a lone video's frames."""
    options, flags = run.options, request.cameras
    run.progress.start("reading")
    folder = scan_folder(
        request.path,
        masks=request.masks,
        calibration=flags.calibration,
        focal_px=flags.focal_px,
        camera_model=flags.model,
        exclude=[out] if out and not request.path.resolve().is_relative_to(out.resolve()) else [],
        threads=run.threads,
        frames=FrameSettings(out, options.video, run.progress, request.rig is not None) if out else None,
    )
    if request.rig:
        folder = replace(folder, photo_set=with_rig(folder.photo_set, request.rig))
    for note in folder.notes:
        run.progress.note(note)
    folder = replace(
        folder, photo_set=with_tone_curves(folder.photo_set, folder.root, run.threads, run.progress)
    )
    folder = replace(folder, photo_set=with_given_poses(folder.photo_set, request.poses, flags, run.progress))
    by_poses = request.poses is not None and options.pairs.choice == "auto"
    with open_workers(request.cluster, run) as workers:
        extracted = extract_all(
            folder, options.features, run.cache, workers, run.progress, meanwhile=meanwhile
        )
        for each in folder.skipped + extracted.skipped:
            run.progress.note(f"Skipped {each.name}: {each.reason}; {each.remedy}.")
        count = len(extracted.photo_set)
        choice = resolve_choice(options.pairs, count, folder.frame_count if out else count)
        matcher = PairMatcher(extracted, options.matching, run.cache, workers)
        matched = matcher.match(choice, options.pairs.neighbours, run.progress, by_poses)
        turned = with_settled_turns(extracted.photo_set, matched.matches, run.progress)
        if turned is not extracted.photo_set:  # Verification depends on where the distortion's centre is.
            extracted = extracted.with_photo_set(turned)
            matcher = PairMatcher(extracted, options.matching, run.cache, workers)
            matched = matcher.match(choice, options.pairs.neighbours, run.progress, by_poses)
        ignored = matcher.foreign_regions() if options.retry else None
        if ignored is not None:
            run.progress.note(
                f"About {ignored.mean():.0%} of each photo does not move with the scene, like a bonnet or "
                "the room behind a turntable. It is ignored; the report shows where."
            )
            extracted = without_regions(extracted, ignored, run.cache)
            matcher = PairMatcher(extracted, options.matching, run.cache, workers)
            matched = matcher.match(choice, options.pairs.neighbours, run.progress, by_poses)
    return Source(
        photo_set=with_user_choices(extracted.photo_set, flags, False, run.progress),
        matches=matched.matches,
        folder=folder.root,
        skipped=folder.skipped + extracted.skipped,
        masked_photos=sum(mask is not None for mask in folder.masks),
        pair_choice="poses" if by_poses else matched.choice,
        pairs_tried=matched.tried,
        still_pairs=matched.still_pairs,
        first_pass=FirstPass(extracted.folder, extracted.store.keys, request.cluster),
        ignored=ignored,
    )


def open_workers(cluster: str | None, run: Run) -> "closing[Workers]":
    if cluster is None:
        return closing(LocalWorkers(run.threads, run.options.network.device, run.progress))
    from resfm_cli.frontend.cluster import ClusterWorkers

    return closing(ClusterWorkers(cluster))


def _holds_features(path: Path, flag: str) -> InputError:
    return InputError(
        f"{flag} acts on features, which {path} already holds. Leave it out, or give the photos."
    )
