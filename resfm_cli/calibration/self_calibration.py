"""The decisions about cameras that adjustment asks for between its rounds."""

from resfm_cli.calibration.lens_choice import extend_lenses, overrule_tags, try_fisheyes
from resfm_cli.calibration.sharing import merge_cameras, split_cameras
from resfm_cli.estimators.bundle.options import BundleOptions
from resfm_cli.scene.model import Model
from resfm_cli.scene.photo import PhotoSet


def with_focal_priors(photo_set: PhotoSet) -> PhotoSet:
    """A focal length from EXIF or from the user is evidence, and not only a start."""
    return photo_set.with_cameras(
        [
            each.choosing(prior_focal_px=each.focal_px) if each.focal_source in ("exif", "flag") else each
            for each in photo_set.cameras
        ]
    )


def revise_cameras(model: Model, options: BundleOptions) -> Model | None:
    """The one change of the cameras that an adjusted model calls for next, or None."""
    if all(camera.fixed for camera in model.photo_set.cameras) or not len(model.observations):
        return None
    return (
        split_cameras(model, options)
        or try_fisheyes(model, options)
        or extend_lenses(model, options)
        or overrule_tags(model, options)
        or merge_cameras(model, options)
    )
