"""The verdict on a model of two photos, which is never good: the checks all need a third view."""

from resfm_cli.scene.model import Model
from resfm_cli.scene.reasons import Reason
from resfm_cli.verdict import links
from resfm_cli.verdict.judgement import Judgement, with_finding


def judge_two_views(model: Model) -> Judgement:
    message = (
        "Two photos cannot check each other: a false match along an epipolar line, or the wrong one of a "
        "flat scene's two poses, fits as well as the truth."
    )
    remedy = "Add a third photo that overlaps both."
    if not all(camera.fixed or camera.choice.prior_focal_px for camera in model.photo_set.cameras):
        message += " They also say little about the focal length, on which all angles and depths depend."
        remedy = "Add a third photo that overlaps both, or at least give --intrinsics or --focal."
    return with_finding(Judgement("doubtful", [Reason("two_photos", message, remedy)]), links.parallax(model))
