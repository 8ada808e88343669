"""nerfstudio's transforms.json."""

import json
from typing import Any

import numpy as np

from resfm_cli.geometry.poses import transposed
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.model import Model


def transforms_json(model: Model, mask_paths: list[str | None], cloud_path: str) -> str:
    """For a model with pinhole cameras, whose photos are in images/."""
    world_from_cam = np.tile(np.eye(4), (len(model.poses), 1, 1))
    world_from_cam[:, :3, :3] = transposed(model.poses.rotation) * [1, -1, -1]  # OpenGL: y up, z back.
    world_from_cam[:, :3, 3] = model.poses.centres
    shared = len(model.photo_set.cameras) == 1
    frames = [
        {
            "file_path": f"images/{name}",
            **({"mask_path": mask_path} if mask_path else {}),
            **({} if shared else _intrinsics(model.photo_set.camera_of(image))),
            "transform_matrix": world_from_cam[image].tolist(),
        }
        for image, (name, mask_path) in enumerate(zip(model.photo_set.names, mask_paths, strict=True))
    ]
    content = {
        "camera_model": "OPENCV",
        **(_intrinsics(model.photo_set.cameras[0]) if shared else {}),
        "ply_file_path": cloud_path,
        # The world has z up already, as nerfstudio wants. Its own guess would tip over
        # drone shots and photos that are stored sideways.
        "applied_transform": np.eye(4)[:3].tolist(),
        "orientation_override": "none",
        "frames": frames,
    }
    return json.dumps(content, indent=2, allow_nan=False) + "\n"


def _intrinsics(camera: Camera) -> dict[str, Any]:
    pinhole = dict(zip(("fl_x", "fl_y", "cx", "cy"), map(float, camera.params), strict=True))
    return {"w": camera.width, "h": camera.height, **pinhole, **dict.fromkeys(("k1", "k2", "p1", "p2"), 0.0)}
