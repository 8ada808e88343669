"""From a survey's coordinate system to small Cartesian coordinates in metres."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np

from resfm_cli.util.arrays import Floats
from resfm_cli.util.reading import FormatError, quoted, require

if TYPE_CHECKING:
    from pyproj import CRS

LOCAL = "local"
_LOCAL_HEADER = re.compile(r"local(\s+(m|metres|meters))?", re.IGNORECASE)
_UTM_HEADER = re.compile(r"WGS\s*84[\s/]+UTM\s*(?:zone\s*)?(\d{1,2})\s*([NS])", re.IGNORECASE)
# PROJ would also take any word for the nearest name in its database.
_DEFINITION = re.compile(r"[A-Za-z_]+:\S+|\d{4,6}|.*(proj|init)=.*|[A-Z_]+\[.*\]")
_SMALL_M = 1000.0  # float32 resolves a tenth of a millimetre here.
_MOST_GRID_DISTORTION = 0.005
_PROBE_M = 100.0


@dataclass(frozen=True)
class SurveyFrame:
    """Where the metres are counted from, and along which axes."""

    crs: str  # As the file gives it.
    # "grid": the file's own x, y and z. "enu": east, north and up at the origin.
    axes: Literal["grid", "enu"]
    origin: tuple[float, float, float]  # In the file's coordinates and units.
    unit_m: tuple[float, float, float] = (1.0, 1.0, 1.0)  # Of the file's lengths; 1 for an angle.
    geodetic: tuple[float, float, float] | None = None  # The origin in degrees north, degrees east, metres.
    enu_from_xy: tuple[tuple[float, ...], ...] = ((1.0, 0.0), (0.0, 1.0))  # A grid's north is not true north.


def to_metres(header: str, coordinates: Floats) -> tuple[SurveyFrame, Floats]:
    """Easting or longitude comes first, whatever the system's own order. Unknown heights stay NaN."""
    known = np.isfinite(coordinates[:, 2])
    filled = np.where(np.isfinite(coordinates), coordinates, coordinates[known, 2].mean())
    if _LOCAL_HEADER.fullmatch(header):
        origin = np.round(_central(filled)) * (np.abs(filled).max() > _SMALL_M)
        return SurveyFrame(LOCAL, "grid", _triple(origin)), coordinates - origin
    from pyproj.exceptions import ProjError

    try:
        with _offline():
            frame, metres = _from_crs(header, _crs(header), filled)
    except (ProjError, UnicodeError):
        raise FormatError(f"PROJ does not know the coordinate system {quoted(header)}") from None
    metres[~known, 2] = np.nan
    return frame, metres


@contextmanager
def _offline() -> Iterator[None]:
    """PROJ_NETWORK=ON would let PROJ download grids. The caller's own setting is put back."""
    from pyproj import network

    before = network.is_network_enabled()
    network.set_network_enabled(False)
    try:
        yield
    finally:
        network.set_network_enabled(before)


def _crs(header: str) -> "CRS":
    from pyproj import CRS

    if utm := _UTM_HEADER.fullmatch(header):
        require(1 <= int(utm[1]) <= 60, f"there is no UTM zone {utm[1]}")
        return CRS.from_epsg((32600 if utm[2] in "Nn" else 32700) + int(utm[1]))
    definition = re.sub(r"^EPSG\s*:?\s*", "EPSG:", header, flags=re.IGNORECASE)
    require(
        _DEFINITION.fullmatch(definition),
        f"its first line, {quoted(header)}, is not a coordinate system such as EPSG:32632, WGS84 UTM 32N, "
        f"a PROJ string, or {LOCAL} for plain metres",
    )
    return CRS.from_user_input(definition)


def _from_crs(header: str, crs: "CRS", coordinates: Floats) -> tuple[SurveyFrame, Floats]:
    import pymap3d
    from pyproj import Transformer

    units = [axis.unit_conversion_factor for axis in crs.axis_info]
    flat = crs.sub_crs_list[0] if crs.is_compound else crs
    flat = flat.source_crs if flat.is_bound and flat.source_crs else flat  # Its grid files may be absent.
    require(
        flat.is_projected or flat.is_geographic,
        f"{quoted(header)} is neither a map projection nor longitude and latitude",
    )
    across_m = units[0] if flat.is_projected else 1.0
    height_m = units[2] if len(units) > 2 else across_m
    unit_m = (across_m, across_m, height_m)
    transformer = Transformer.from_crs(flat.to_2d(), "EPSG:4326", always_xy=True)

    def geodetic(points: Floats) -> Floats:
        longitude, latitude = transformer.transform(points[:, 0].tolist(), points[:, 1].tolist())
        require(
            np.all(np.abs(latitude) <= 90) and np.all(np.abs(longitude) <= 360),
            f"its points lie outside {quoted(header)}, in which easting or longitude must come first",
        )
        return np.array([latitude, longitude, points[:, 2] * height_m])

    origin = _central(coordinates)
    origin = np.round(origin) if flat.is_projected else np.append(origin[:2], np.round(origin[2]))
    anchor, places = _triple(geodetic(origin[None])[:, 0]), geodetic(coordinates)
    if flat.is_projected:
        probes = geodetic(origin + np.eye(3)[:2] * _PROBE_M / across_m)
        probes[2] = 0
        jacobian = np.array(pymap3d.geodetic2enu(*probes, *anchor[:2], 0))[:2] / _PROBE_M
        stretch = np.abs(np.linalg.svd(jacobian, compute_uv=False) - 1).max()
        # No model can follow a grid that is mirrored, or is as far from true scale as Web Mercator.
        if stretch < _MOST_GRID_DISTORTION and np.linalg.det(jacobian) > 0:
            turn = tuple(map(tuple, jacobian.tolist()))
            frame = SurveyFrame(header, "grid", _triple(origin), unit_m, anchor, turn)
            return frame, (coordinates - origin) * unit_m
    frame = SurveyFrame(header, "enu", _triple(origin), unit_m, anchor)
    return frame, np.column_stack(pymap3d.geodetic2enu(*places, *anchor))


def _central(points: Floats) -> Floats:
    """The point nearest to the median. Unlike a mean, it survives a typing error and the 180th meridian."""
    return points[np.argmin(np.abs(points - np.median(points, axis=0))[:, :2].sum(axis=1))]


def _triple(values: Floats) -> tuple[float, float, float]:
    x, y, z = (values + 0.0).tolist()  # Without negative zeros.
    return x, y, z
