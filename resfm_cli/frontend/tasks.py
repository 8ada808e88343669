"""The front end's units of work, and the local threads that run them. A cluster runs the same two."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

from resfm_cli.matching.features import PANORAMA_FACTOR, Features, detect_features, detect_panorama_features
from resfm_cli.matching.options import FeatureOptions, MatchOptions
from resfm_cli.matching.search.layout import Layout, Nearest
from resfm_cli.matching.search.neighbours import Searcher, choose_kernel, stored_layout
from resfm_cli.matching.verification import Verified, verify_matches
from resfm_cli.photos.decoding import decode_grey
from resfm_cli.photos.formats import UnreadablePhoto
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.photo import Skipped, ToneCurve
from resfm_cli.util.parallel import in_threads

# One photo's queries in other photos, given by their numbers and their layouts.
Search = Callable[[Layout, Sequence[int], Sequence[Layout]], Iterable[Nearest]]


@dataclass(frozen=True)
class ExtractionJob:
    name: str
    photo: bytes
    mask: bytes | None
    options: FeatureOptions
    tone: ToneCurve | None = None
    spherical: bool = False


@dataclass(frozen=True)
class MatchJob:
    """The first of `images` against each of the others."""

    images: tuple[int, ...]
    cameras: tuple[Camera, ...]
    options: MatchOptions


def extract(job: ExtractionJob) -> Features | Skipped:
    detect, factor = (detect_panorama_features, PANORAMA_FACTOR) if job.spherical else (detect_features, 1)
    try:
        picture = decode_grey(job.photo, job.name, factor * job.options.max_side_px, job.mask, job.tone)
    except UnreadablePhoto as error:
        return error.skipped
    return detect(picture.grey, picture.mask, picture.size, job.options)


def search_on_cpu(queries: Layout, _images: Sequence[int], stored: Sequence[Layout]) -> Iterable[Nearest]:
    return (choose_kernel()(queries, each) for each in stored)


def match(job: MatchJob, features: Sequence[Features], search: Search = search_on_cpu) -> list[Verified]:
    """`features` are those of `job.images`."""
    searcher = Searcher(features[0], job.options)
    stored = [stored_layout(other, job.options) for other in features[1:]]
    matches = map(searcher.match, stored, search(searcher.queries, job.images[1:], stored))
    return [
        verify_matches(found, (features[0], other), (job.cameras[0], camera), job.options)
        for found, other, camera in zip(matches, features[1:], job.cameras[1:], strict=True)
    ]


class Workers:
    """Runs jobs on threads. Results come in the order of the jobs, of which only a few are prefetched."""

    def __init__(self, threads: int) -> None:
        self._threads = threads

    def extract(self, jobs: Iterable[ExtractionJob]) -> Iterator[Features | Skipped]:
        return in_threads(extract, jobs, self._threads)

    def match(
        self, jobs: Iterable[MatchJob], features_of: Callable[[int], Features]
    ) -> Iterator[list[Verified]]:
        return in_threads(lambda job: match(job, [*map(features_of, job.images)]), jobs, self._threads)

    def close(self) -> None:
        """Threads end with each call; a cluster has a connection to give up."""
