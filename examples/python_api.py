"""Reconstruct, evaluate and export from Python. Run examples/demo.py first, for the photos."""

from pathlib import Path

import resfm_cli

demo = Path("runs/demo")

report = resfm_cli.reconstruct(demo / "images", demo / "out", min_registered=0.9)
print(f"{report.verdict}: {report.registered} of {report.photo_count} photos")

errors = resfm_cli.evaluate(demo / "out", demo / "gt")
print(f"mean rotation error: {errors.rotation_mean_deg:.3f} degrees")

exported = resfm_cli.export(demo / "out", demo / "splat", format="splat")
print(f"next: {exported.next_command}")
