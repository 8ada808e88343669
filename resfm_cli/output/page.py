"""report.html: one file that shows a run and works offline. The browser does the drawing."""

import html
import json
import re
from importlib.util import find_spec
from pathlib import Path

from resfm_cli.output.page_data import NO_EVIDENCE, Evidence, page_data
from resfm_cli.output.report import Report
from resfm_cli.output.shell import export_command
from resfm_cli.util.atomic import write_atomically

__all__ = ["NO_EVIDENCE", "PAGE_FILE", "Evidence", "write_page"]

PAGE_FILE = "report.html"
_ASSETS = Path(__file__).parent / "assets"
_SCRIPTS = ("common.js", "summary.js", "frame.js", "viewer.js", "charts.js", "photos.js", "main.js")


def write_page(report: Report, evidence: Evidence, out: Path, threads: int) -> None:
    placed = (
        f"{report.registered:,} of {report.photo_count:,} photos placed"
        if report.photo_count
        else "No model was made"  # The run stopped before it had any photos.
    )
    content = {
        **page_data(report, evidence, threads),
        "headline": placed,
        "exportCommand": export_command(report, out),
    }
    data = json.dumps(content, separators=(",", ":"), allow_nan=False)
    headline = f"{report.verdict.capitalize()}: {placed}"
    parts = {
        b"headline": html.escape(headline).encode(),
        b"style": (_ASSETS / "page.css").read_bytes(),
        # Without a "<", no name can end the script element that holds the data.
        b"data": data.replace("<", "\\u003c").encode(),
        b"plotly": _plotly_source(),
        b"scripts": b"\n".join((_ASSETS / name).read_bytes() for name in _SCRIPTS),
    }
    # One pass, so that braces in what is filled in are never taken for a slot.
    page = re.sub(rb"\{\{(\w+)\}\}", lambda slot: parts[slot[1]], (_ASSETS / "page.html").read_bytes())
    write_atomically(out / PAGE_FILE, page)


def _plotly_source() -> bytes:
    """plotly.js from its Python package, which is slow to import. Without it the page has no charts."""
    spec = find_spec("plotly")
    path = Path(spec.origin).parent / "package_data" / "plotly.min.js" if spec and spec.origin else None
    return path.read_bytes() if path and path.is_file() else b""
