"""A reconstruction from its input to its reports.

The stages after the front end are imported while the features are found, and so are in `later_stages`.
"""

from contextlib import closing
from dataclasses import replace
from importlib import import_module

from resfm_cli import __version__
from resfm_cli.context.networks import Estimator
from resfm_cli.context.preloading import preload_scipy
from resfm_cli.context.runtime import Clock, Run, single_threaded_libraries
from resfm_cli.frontend.sources import load_source
from resfm_cli.output.report import Report
from resfm_cli.output.report_file import write_report
from resfm_cli.pipeline.job import Job
from resfm_cli.pipeline.known_poses import PoseInput
from resfm_cli.pipeline.run_folder import RunFolder
from resfm_cli.scene.reasons import Reason
from resfm_cli.util.errors import InputError, ReconstructionError
from resfm_cli.util.parallel import spare_cores
from resfm_cli.util.prefetch import Prefetcher
from resfm_cli.util.progress import Progress


def run_reconstruction(job: Job, network: Estimator, progress: Progress) -> Report:
    """Match, map, judge, then write the models and the reports. A failed verdict writes no model."""
    clock = Clock(progress)
    _check_before_work(job, network)
    report = _blank_report(job)
    with (
        RunFolder(job.out) as folder,
        single_threaded_libraries(),
        spare_cores(job.threads - 1),
        closing(Prefetcher(job.threads - 1)) as prefetcher,
    ):
        run = Run(job.options, job.seed, job.threads, folder.cache, clock, prefetcher, job.request.cluster)
        poses, evidence = PoseInput.read(job.poses, folder), None
        try:
            source = load_source(replace(job.request, poses=poses.given), job.out, run, _preload)
            from resfm_cli.pipeline.later_stages import map_and_publish

            report = replace(report, photo_count=source.photo_set.name_count)
            job.references.check_source(source, clock)
            report, evidence = map_and_publish(job, source, poses, report, run=run, network=network)
        except ReconstructionError as error:
            report = replace(report, reasons=[Reason("stopped", str(error), "")])
        for note in poses.spare_own_report(report.verdict):
            clock.note(note)
        from resfm_cli.output.page import NO_EVIDENCE, write_page

        write_page(_timed(report, clock), evidence or NO_EVIDENCE, job.out, job.threads)
        report = _timed(report, clock)  # Again, to count the page.
        write_report(report, job.out)
        if report.verdict != "failed":
            folder.cache.drop_unused()
    return report


def _preload() -> None:
    preload_scipy()
    import_module("resfm_cli.pipeline.later_stages")


def _check_before_work(job: Job, network: Estimator) -> None:
    job.poses.check({"--rig": job.request.rig})
    if job.request.kind() == "photos" and job.out.resolve() == job.request.path.resolve():
        raise InputError(
            f"{job.out} is the photo folder, which resfm never writes to. Name another folder for the result."
        )
    job.references.check_request(job.request, job.out)
    if job.request.cluster is not None:  # From a tracks file, the run may connect late or never.
        from resfm_cli.context.cluster import check_cluster_flag

        check_cluster_flag(job.request.cluster)
    options = job.options.network
    shipped_weights = not options.weights and options.weights_file.is_file()
    if options.device not in ("auto", "cpu") or not shipped_weights:
        network.device()  # Say at once what is wrong with these, not after the matching.


def _blank_report(job: Job) -> Report:
    return Report(
        verdict="failed",
        reasons=[],
        input=str(job.request.path.absolute()),
        images=None,
        preset=job.preset,
        seed=job.seed,
        photo_count=0,
        registered=0,
        models=[],
        photos=[],
        seconds={},
        masks=str(job.request.masks.absolute()) if job.request.masks else None,
        resfm_version=__version__,
    )


def _timed(report: Report, clock: Clock) -> Report:
    return replace(report, seconds=clock.seconds(), notes=clock.notes)
