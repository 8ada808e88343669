"""All that release 0.1.0 (commit 7ae6d39) promised. Later releases may add to it, and take nothing away.

That release wrote the files in data/v0.1.0, from generated scenes. Never write them again.
"""

import inspect
import json
import shutil
from dataclasses import asdict, is_dataclass
from pathlib import Path
from typing import get_args, get_type_hints

import pytest
import yaml

import resfm_cli
from resfm_cli.cli.commands import app
from resfm_cli.context.options import Options
from resfm_cli.formats.tracks_file import read_tracks
from resfm_cli.network.options import TrainingOptions
from resfm_cli.output.exports.export import ExportResult
from resfm_cli.output.report_file import read_report
from resfm_cli.photos.video.frames import extract_frames
from resfm_cli.photos.video.options import VideoOptions
from resfm_cli.settings.settings_file import apply_settings, settings_dict
from tests.support.runs import error_line, report_of

STORED = Path(__file__).parents[1] / "data" / "v0.1.0"

NAMES = """reconstruct evaluate export tracks label train Report Evaluation Progress ResfmError InputError
    ReconstructionError __version__"""

SIGNATURES = {
    "reconstruct": """input, out, *, images=None, intrinsics=None, focal=None, camera_model=None,
        preset='default', config=None, epochs=None, weights=None, device=None, pairs=None, masks=None,
        cluster=None, min_registered=0.0, seed=0, threads=None, progress=None""",
    "tracks": """input, output='tracks.npz', *, images=None, intrinsics=None, focal=None, camera_model=None,
        preset='default', config=None, pairs=None, masks=None, cluster=None, seed=0, threads=None,
        progress=None""",
    "evaluate": "out, gt, *, plot=None",
    "export": "out, dest, *, format, images=None, masks=None, threads=None, progress=None",
    "label": "colmap, tracks='tracks.npz', output=None",
    "train": "config, *, progress=None",
    "Progress.start": "self, stage, total=None",
    "Progress.advance": "self, steps=1",
    "Progress.note": "self, message",
}

FIELDS = {
    "Report": """verdict reasons input images preset seed photo_count registered models photos seconds masks
        masked_photos pair_choice pairs_tried pairs_verified network notes resfm_version format_version""",
    "Reason": "code message remedy",
    "ModelReport": "path photos points observations mean_error_px verdict reasons cameras frame",
    "CameraReport": "model width height focal_px focal_source photos",
    "FrameReport": "source origin gps_photos gps_residual_m",
    "PhotoReport": "name model observations mean_error_px reason copy_of",
    "NetworkReport": "device observations removed losses",
    "Evaluation": """registered reference_photos rotation_mean_deg rotation_median_deg position_mean
        position_median auc photos""",
    "PhotoError": "name rotation_deg position",
    "ExportResult": "path photos points notes next_command",
    "TracksResult": "path photos tracks observations labelled outliers",
    "TrainingResult": "weights curves epochs seconds",
}

EXIT_CODES = {"ResfmError": 1, "InputError": 2, "ReconstructionError": 1}

# Each command's arguments in order, and its flags. Brackets mark an optional argument, and ! a required flag.
COMMANDS = {
    "reconstruct": (
        "INPUT OUT",
        """--images --intrinsics --focal --camera-model --preset=default --config --epochs --weights --device
        --pairs --masks --cluster --min-registered=0.0 --seed=0 --threads --quiet -q""",
    ),
    "tracks": (
        "IMAGES",
        """--output=tracks.npz -o=tracks.npz --images --intrinsics --focal --camera-model --preset=default
        --config --pairs --masks --cluster --seed=0 --threads --quiet -q""",
    ),
    "label": ("[TRACKS]", "--colmap! --output -o"),
    "eval": ("OUT GT", "--json --plot"),
    "export": ("OUT DEST", "--format! --images --masks --threads --quiet -q"),
    "train": ("CONFIG.yaml", ""),
}
PROGRAM_FLAGS = "--version --help -h --install-completion --show-completion"
FLAG_CHOICES = {
    ("reconstruct", "--preset"): "default paper",
    ("reconstruct", "--device"): "auto cpu cuda mps",
    ("reconstruct", "--pairs"): "auto exhaustive sequential retrieval",
    ("tracks", "--preset"): "default paper",
    ("tracks", "--pairs"): "auto exhaustive sequential retrieval",
    ("export", "--format"): "splat nerfstudio openmvs ply",
}

# The keys of each section. After = come the words that a key takes.
CONFIG_KEYS = {
    "": "retry",
    "video": "motion max_frames",
    "features": "sift=arrays|opencv max_features max_side_px contrast",
    "pairs": "choice=auto|exhaustive|sequential|retrieval exhaustive_up_to neighbours",
    "matching": "search=cells|exact probes ratio max_error_px min_matches",
    "view_graph": "pairs_per_photo max_error_px min_matches max_disagreement_deg",
    "chaining": "on_conflict=refuse-link|drop-track min_views",
    "network": """weights random_weights device=auto|cpu|cuda|mps observations_per_photo passes
        outlier_threshold epochs learning_rate stop_when_converged""",
    "network.architecture": "kind=guided|paper width depth head_depth",
    "adjustment": """method=rounds|paper|plain max_error_px min_angle_deg min_observations
        round_observations_per_photo final_observations_per_photo""",
}
TRAINING_KEYS = {
    "": """output run_folder data validation generated_scenes start_weights freeze_encoder epochs
        validate_every patience learning_rate alpha outlier_loss_weight remove_outliers min_share max_share
        min_photos max_photos observations_per_photo device=auto|cpu|cuda|mps threads seed""",
    "architecture": "kind=guided|paper width depth head_depth",
}


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(STORED, tmp_path / "stored")


def key_paths(value, prefix=""):
    """Every key of a JSON value, at any depth."""
    if isinstance(value, list):
        return {path for each in value for path in key_paths(each, prefix)}
    if isinstance(value, dict):
        below = (key_paths(each, f"{prefix}{key}.") for key, each in value.items())
        return {prefix + key for key in value}.union(*below)
    return set()


@pytest.mark.parametrize("name", NAMES.split())
def test_names(name):
    assert getattr(resfm_cli, name) and name in dir(resfm_cli)


@pytest.mark.parametrize("name", SIGNATURES)
def test_signatures(name):
    owner, _, last = name.rpartition(".")
    function = getattr(getattr(resfm_cli, owner) if owner else resfm_cli, last)
    released = inspect.signature(eval(f"lambda {' '.join(SIGNATURES[name].split())}: None")).parameters
    now = [each.replace(annotation=each.empty) for each in inspect.signature(function).parameters.values()]
    assert [each for each in now if each.name in released] == list(released.values())
    for added in (each for each in now if each.name not in released):
        assert added.kind is added.KEYWORD_ONLY and added.default is not added.empty


def test_fields_of_results():
    late = {"Report": resfm_cli.Report, "Evaluation": resfm_cli.Evaluation, "ExportResult": ExportResult}
    functions = [getattr(resfm_cli, name) for name in SIGNATURES if "." not in name]
    waiting, now = [get_type_hints(each, localns=late)["return"] for each in functions], {}
    while waiting:
        kind = waiting.pop()
        waiting += get_args(kind)
        if is_dataclass(kind):
            now[kind.__name__] = set(get_type_hints(kind))
            waiting += get_type_hints(kind).values()
    for name, fields in FIELDS.items():
        assert set(fields.split()) <= now[name], name


@pytest.mark.parametrize("name", EXIT_CODES)
def test_errors(name):
    error = getattr(resfm_cli, name)
    assert issubclass(error, resfm_cli.ResfmError) and error.exit_code == EXIT_CODES[name]


def test_exit_codes(resfm, stored):
    """Those of Ctrl-C and SIGTERM, 130 and 143, need a process: test_cli.py holds them."""
    assert resfm("--version").code == 0
    assert resfm("reconstruct", "--no-such-flag").code == 2
    assert error_line(resfm("reconstruct", "absent", "out"), 2)
    (stored / "impossible.yaml").write_text("view_graph: {min_matches: 1000}")
    assert error_line(
        resfm("reconstruct", stored / "labelled.npz", "out", "-q", "--config", stored / "impossible.yaml"), 1
    )
    with pytest.raises(resfm_cli.ReconstructionError) as raised:
        resfm_cli.reconstruct(stored / "labelled.npz", "out", config=stored / "impossible.yaml")
    assert raised.value.report.verdict == "failed"


@pytest.mark.parametrize("name", COMMANDS)
def test_commands(name):
    arguments, flags = [], set()
    for each in app.commands[name].params:
        if each.param_type_name == "argument":
            arguments.append(each.human_readable_name if each.required else f"[{each.human_readable_name}]")
        elif each.required:
            flags |= {f"{word}!" for word in each.opts}
        else:
            default = each.to_info_dict()["default"]
            flags |= {word if each.is_flag or default is None else f"{word}={default}" for word in each.opts}
    released_arguments, released_flags = (words.split() for words in COMMANDS[name])
    assert arguments == released_arguments and set(released_flags) <= flags
    assert not any(flag.endswith("!") for flag in flags - set(released_flags))


def test_flags_of_the_program(resfm):
    assert set(PROGRAM_FLAGS.split()) <= set(resfm("--help").stdout.replace(",", " ").split())


@pytest.mark.parametrize(("command", "flag"), FLAG_CHOICES)
def test_choices_of_flags(resfm, command, flag):
    choices = resfm(command, "--help").stdout.split(f"  {flag} ")[1].split()[0]
    assert set(FLAG_CHOICES[command, flag].split()) <= set(choices[1:-1].split("|"))


@pytest.mark.parametrize(
    ("options", "keys", "file"),
    [(Options(), CONFIG_KEYS, "config.yaml"), (TrainingOptions(), TRAINING_KEYS, "train.yaml")],
    ids=["reconstruct", "train"],
)
def test_config_keys(options, keys, file):
    listed = {"format_version", *filter(None, keys)}
    for section, entries in keys.items():
        for key, _, words in (entry.partition("=") for entry in entries.split()):
            path = f"{section}.{key}".lstrip(".")
            listed.add(path)
            assert path in key_paths(settings_dict(options))
            for setting in filter(None, words.split("|")):
                for part in reversed(path.split(".")):
                    setting = {part: setting}
                apply_settings(options, setting, path)
    assert listed == key_paths(yaml.safe_load((STORED / file).read_text()))  # The release wrote every key.


def test_stored_tracks_keep_their_labels():
    scene = read_tracks(STORED / "labelled.npz")
    assert (len(scene.photo_set), len(scene.tracks)) == (6, 414)
    assert (scene.labelled.sum(), scene.outlier.sum()) == (414, 21)


def test_stored_report_opens():
    written = report_of(STORED / "run")
    report = read_report(STORED / "run")
    assert key_paths(written) <= key_paths(asdict(report))
    assert (report.verdict, report.registered, report.models[0].points) == (
        "good",
        6,
        written["models"][0]["points"],
    )


def test_stored_run_is_exported_and_run_again_with_the_stored_config(stored):
    """Its cache names modules that have since moved, and its record says that the model is ours."""
    run, before = stored / "run", report_of(stored / "run")
    assert resfm_cli.export(run, stored / "a.ply", format="ply").points == before["models"][0]["points"]
    report = resfm_cli.reconstruct(stored / "labelled.npz", run, config=stored / "config.yaml", threads=1)
    assert report.registered == 6 and not (run / "backup").exists()
    assert key_paths(before | {"seconds": {}}) <= key_paths(report_of(run))  # Stage names are for display.


def test_eval_prints_the_stored_keys(resfm):
    printed = json.loads(resfm("eval", STORED / "run", STORED / "run", "--json").stdout)
    assert key_paths(json.loads((STORED / "eval.json").read_text())) <= key_paths(printed)


def test_stored_weights_are_used(stored):
    """test_weights_file.py holds what stored weights of both kinds compute."""
    report = resfm_cli.reconstruct(
        stored / "labelled.npz",
        stored / "out",
        weights=stored / "weights.safetensors",
        device="cpu",
        threads=1,
    )
    assert report.network.observations > 0


def test_stored_checkpoint_is_resumed(stored):
    config, curves = stored / "train.yaml", (stored / "training" / "curves.csv").read_text()
    shutil.copy(stored / "labelled.npz", stored / "held-out.npz")
    config.write_text(config.read_text().replace("\nepochs: 1\n", "\nepochs: 2\n"))
    result = resfm_cli.train(config)
    assert result.epochs == 2
    for old, new in zip(curves.splitlines(), result.curves.read_text().splitlines()[:2], strict=True):
        assert new.startswith(old)  # With its seconds, so the first epoch was not run again.


def test_stored_export_is_known_as_ours(stored):
    """It was for OpenMVS. Only files that the manifest lists are replaced or removed."""
    assert resfm_cli.export(stored / "two-photos", stored / "export", format="splat").photos == 2
    assert not (stored / "export" / "sparse" / "cameras.bin").exists()


def test_stored_frames_are_known_as_ours(stored):
    options = VideoOptions(max_frames=3)
    frames = extract_frames(stored / "clip.mp4", stored / "frames", options, resfm_cli.Progress())
    assert len(frames.names) == len(list((stored / "frames").glob("*.jpg"))) == 3
