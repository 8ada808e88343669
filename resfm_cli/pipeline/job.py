"""All that was asked of a reconstruction."""

from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path

from resfm_cli.context.options import Options
from resfm_cli.frontend.sources import Request
from resfm_cli.pipeline.known_poses import PoseFlags
from resfm_cli.pipeline.world.references import References


@dataclass(frozen=True)
class Job:
    request: Request
    out: Path
    options: Options
    _: KW_ONLY
    preset: str  # Only for the report: `options` already holds its settings.
    seed: int
    threads: int
    min_registered: float
    references: References = field(default_factory=References)
    poses: PoseFlags = field(default_factory=PoseFlags)
