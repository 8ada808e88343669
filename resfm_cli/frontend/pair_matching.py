"""The matches stage: choose pairs, and match those that the cache does not hold."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from resfm_cli.cache.store import Cache, cache_key
from resfm_cli.frontend.extraction import Extracted
from resfm_cli.frontend.tasks import MatchJob, Workers
from resfm_cli.jit.kernels import compile_faults
from resfm_cli.matching.foreign_regions import foreign_regions
from resfm_cli.matching.options import MatchOptions, PairChoice
from resfm_cli.matching.pair_choice import pair_rounds
from resfm_cli.matching.retrieval import global_descriptors
from resfm_cli.matching.verification import Verified, straightens
from resfm_cli.scene.matches import Matches, PairMatches
from resfm_cli.util.arrays import Bools, Floats, Ints, group_indices
from resfm_cli.util.progress import Progress

_PARTNERS_IN_A_JOB = 4, 48
_JOBS_IN_A_ROUND = 32  # A short round has small jobs, or its last one would keep the other cores waiting.


@dataclass(frozen=True)
class Matched:
    matches: Matches
    choice: PairChoice
    tried: int
    still_pairs: int  # Pairs whose matches nearly all stayed where they were.


class PairMatcher:
    def __init__(self, extracted: Extracted, options: MatchOptions, cache: Cache, workers: Workers) -> None:
        self._extracted, self._options = extracted, options
        self._cache, self._workers = cache, workers
        cameras = map(extracted.photo_set.camera_of, range(len(extracted.photo_set)))
        self._photo_keys = [
            cache_key(key, options, camera if straightens(camera) else None)
            for key, camera in zip(extracted.store.keys, cameras, strict=True)
        ]
        self._results: dict[tuple[int, int], Verified] = {}

    def match(
        self, choice: PairChoice, neighbours: int, progress: Progress, by_poses: bool = False
    ) -> Matched:
        rounds = pair_rounds(self._extracted.photo_set, choice, neighbours, self._describe, by_poses)
        known_faults = len(compile_faults)
        with suppress(StopIteration):
            pairs = next(rounds)
            while True:
                progress.start("matches", len(pairs))
                pairs = rounds.send(self._round(pairs, progress))
        if faults := compile_faults[known_faults:]:
            progress.note(f"{faults[0]} Slower code found the same matches.")
        still = sum(found.still > max(30, 10 * len(found.keypoints)) for found in self._results.values())
        return Matched(self._matches(), choice, len(self._results), still)

    def match_pairs(self, pairs: Ints, progress: Progress) -> tuple[Matches, set[tuple[int, int]]]:
        """The matches, and which of their pairs are only tentative."""
        progress.start("matches", len(pairs))
        self._round(pairs, progress)
        tentative = {pair: found.tentative for pair, found in self._results.items() if len(found.tentative)}
        found = self._matches().pairs + [PairMatches(*pair, rows) for pair, rows in tentative.items()]
        return Matches(self._extracted.keypoints, found), set(tentative)

    def foreign_regions(self) -> Bools | None:
        """From the pairs matched so far."""
        return foreign_regions(self._extracted.photo_set, self._extracted.keypoints, self._results)

    def _matches(self) -> Matches:
        results = sorted(self._results.items())
        verified = [PairMatches(*pair, found.keypoints) for pair, found in results if len(found.keypoints)]
        return Matches(self._extracted.keypoints, verified)

    def _describe(self) -> Floats:
        return global_descriptors(self._extracted.store.features_of, len(self._extracted.photo_set))

    def _key(self, first: int, second: int) -> str:
        return self._photo_keys[first] + self._photo_keys[second]

    def _round(self, pairs: Ints, progress: Progress) -> Ints:
        wanted = [(first, second) for first, second in pairs.tolist()]
        for pair in wanted:
            if found := self._cache.get(self._key(*pair)):
                self._results[pair] = Verified(
                    found["keypoints"], int(found["still"]), *(found[name] for name in Verified._fields[2:])
                )
        missing = pairs[[pair not in self._results for pair in wanted]]
        progress.advance(len(pairs) - len(missing))
        jobs, most = [], np.clip(len(missing) // _JOBS_IN_A_ROUND, *_PARTNERS_IN_A_JOB)
        for first, rows in group_indices(missing[:, 0]):
            for partners in np.array_split(missing[rows, 1], -(-len(rows) // most)):
                images = (first, *partners.tolist())
                cameras = tuple(map(self._extracted.photo_set.camera_of, images))
                jobs.append(MatchJob(images, cameras, self._options))
        for job, results in zip(
            jobs, self._workers.match(jobs, self._extracted.store.features_of), strict=True
        ):
            for second, result in zip(job.images[1:], results, strict=True):
                self._results[job.images[0], second] = result
                self._cache.put(
                    self._key(job.images[0], second),
                    {name: np.asarray(value) for name, value in result._asdict().items()},
                )
            progress.advance(len(results))
        return np.array([len(self._results[pair].keypoints) for pair in wanted])
