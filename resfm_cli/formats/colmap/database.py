"""A COLMAP database as input: the cameras, keypoints and verified matches of COLMAP 3, 4 or hloc."""

import math
import sqlite3
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from resfm_cli.formats.camera_checks import checked_camera, model_with_id, supported
from resfm_cli.formats.colmap.database_access import open_read_only
from resfm_cli.formats.colmap.model_numbering import DatabaseIds
from resfm_cli.formats.names import check_names
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.matches import Matches, PairMatches
from resfm_cli.scene.numbering import FrameIds
from resfm_cli.scene.photo import Photo, PhotoSet
from resfm_cli.util.arrays import Floats, Ints
from resfm_cli.util.errors import InputError
from resfm_cli.util.limits import MAX_KEYPOINTS_PER_PHOTO, MAX_PHOTOS
from resfm_cli.util.reading import FormatError, quoted, reading, require

_SIGNATURE = b"SQLite format 3\0"
_TABLES = ("cameras", "images", "keypoints", "two_view_geometries")
_FRAME_TABLES = {
    "frames": {"frame_id", "rig_id"},
    "frame_data": {"frame_id", "data_id", "sensor_type"},
    "rig_sensors": {"rig_id", "sensor_id", "sensor_type"},
}
_PAIR_BASE = 2**31 - 1  # pair_id = smaller image_id × this + larger image_id
_DEGENERATE, _WATERMARK = 1, 7  # Values of a pair's `config`.
_WGS84 = _CAMERA_SENSOR = 0
_MAX_GPS_SPREAD_DEG = 0.5

Fix = tuple[float, float, float]


def is_database(path: Path) -> bool:
    """Whether this is an SQLite file, whatever its name."""
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return file.read(len(_SIGNATURE)) == _SIGNATURE
    except OSError:
        return False


def read_database(path: Path) -> tuple[PhotoSet, Matches]:
    ids, matches = read_database_with_ids(path)
    return ids.photo_set, matches


def read_database_with_ids(path: Path) -> tuple[DatabaseIds, Matches]:
    """The photos come in the order of their names. The file is never written to."""
    with reading(path, "database", "Give a database from COLMAP's feature extraction and matching"):
        with path.open("rb") as file:
            require(file.read(len(_SIGNATURE)) == _SIGNATURE, "it is not a COLMAP database")
        try:
            with open_read_only(path) as database:
                for table in _TABLES:
                    require(_columns(database, table), f"it is not a COLMAP database (no table `{table}`)")
                ids = _read_photo_set(database)
                photo_set, index_of = (
                    ids.photo_set,
                    {number: index for index, number in enumerate(ids.images)},
                )
                keypoints = _read_keypoints(database, photo_set, index_of)
                pairs = _read_pairs(database, photo_set, index_of, keypoints)
        except (sqlite3.Error, UnicodeDecodeError) as error:
            if getattr(error, "sqlite_errorcode", 0) & 0xFF == sqlite3.SQLITE_BUSY:
                raise InputError(
                    f"Another program is writing the database {path}. Wait for it to end."
                ) from error
            raise FormatError(f"it is damaged ({quoted(str(error))})") from error
    if not pairs:
        raise InputError(
            f"The database {path} has no verified matches between its {len(photo_set)} photos. "
            "Run a COLMAP matcher on it first, or give the folder of photos instead."
        )
    return ids, Matches(keypoints, pairs)


def _columns(database: sqlite3.Connection, table: str) -> set[str]:
    """Empty unless it is a real table: a view could compute for ever."""
    query = """SELECT c.name FROM sqlite_master t, pragma_table_info(t.name) c
               WHERE t.type = 'table' AND t.name = ?"""
    return {name for (name,) in database.execute(query, (table,))}


def _array(blob: Any, dtype: str, rows: Any, columns: Any, what: str) -> NDArray[Any]:
    sized = isinstance(rows, int) and isinstance(columns, int) and rows > 0 and columns > 0
    fits = sized and isinstance(blob, bytes) and len(blob) == rows * columns * np.dtype(dtype).itemsize
    require(fits, f"{what} are damaged")
    return np.frombuffer(blob, dtype).reshape(rows, columns)


def _read_photo_set(database: sqlite3.Connection) -> DatabaseIds:
    query = "SELECT CAST(name AS TEXT), image_id, camera_id FROM images LIMIT ?"
    images = database.execute(query, (MAX_PHOTOS + 1,)).fetchall()
    require(len(images) <= MAX_PHOTOS, f"it has more than the limit of {MAX_PHOTOS:,} photos")
    require(all(_is_id(number) for row in images for number in row[1:]), "the photos' ids are damaged")
    check_names(name for name, _, _ in images)
    images.sort()
    camera_index = {number: index for index, number in enumerate(sorted({row[2] for row in images}))}
    gps = _read_gps(database)
    photos = tuple(Photo(name, camera_index[camera], gps=gps.get(number)) for name, number, camera in images)
    cameras = tuple(_read_camera(database, number) for number in camera_index)
    image_ids, frames = [row[1] for row in images], _read_frames(database)
    mounted = _mounted_cameras(database) if frames else {}
    return DatabaseIds(PhotoSet(photos, cameras), image_ids, list(camera_index), frames, mounted)


def _is_id(number: Any) -> bool:
    return isinstance(number, int) and 0 <= number < _PAIR_BASE


def _read_frames(database: sqlite3.Connection) -> dict[int, FrameIds] | None:
    """Opening an old database with a new COLMAP adds these tables, and leaves them empty."""
    if not all(columns <= _columns(database, table) for table, columns in _FRAME_TABLES.items()):
        return None
    if not database.execute("SELECT 1 FROM frames").fetchone():
        return None
    query = f"""SELECT data_id, frame_id, rig_id FROM frames JOIN frame_data USING (frame_id)
                WHERE sensor_type = {_CAMERA_SENSOR}"""
    return {row[0]: FrameIds(*row[1:]) for row in database.execute(query) if all(map(_is_id, row))}


def _mounted_cameras(database: sqlite3.Connection) -> dict[int, set[int | None]]:
    mounted: dict[int, set[int | None]] = {}
    for rig, sensor, kind in database.execute("SELECT rig_id, sensor_id, sensor_type FROM rig_sensors"):
        mounted.setdefault(rig, set()).add(sensor if kind == _CAMERA_SENSOR else None)
    return mounted


def _read_camera(database: sqlite3.Connection, number: int) -> Camera:
    query = """SELECT model, CAST(width AS INTEGER), CAST(height AS INTEGER), params, prior_focal_length
               FROM cameras WHERE camera_id = ?"""
    row = database.execute(query, (number,)).fetchone()
    require(row, f"camera {number} is missing")
    model_id, width, height, blob, has_prior = row
    model, param_count = model_with_id(model_id)
    params = _array(blob, "<f8", 1, param_count, f"the parameters of camera {number}")[0]
    camera = supported(checked_camera(model, width or 0, height or 0, params.tolist()))
    return replace(camera, focal_source="database" if has_prior else "guess")


def _read_gps(database: sqlite3.Connection) -> dict[int, Fix]:
    columns = _columns(database, "pose_priors")
    if "coordinate_system" in columns:
        image, kind = (
            ("image_id", _CAMERA_SENSOR) if "image_id" in columns else ("corr_data_id", "corr_sensor_type")
        )
        rows = database.execute(
            f"""SELECT {image}, position FROM pose_priors WHERE coordinate_system = {_WGS84}
                AND {kind} = {_CAMERA_SENSOR} AND typeof(position) = 'blob' AND length(position) = 24"""
        )
        if fixes := _valid_fixes({number: np.frombuffer(blob, "<f8").tolist() for number, blob in rows}):
            return fixes
    if "prior_tx" not in _columns(database, "images"):
        return {}
    rows = database.execute("SELECT image_id, prior_tx, prior_ty, prior_tz FROM images")
    fixes = _valid_fixes({row[0]: [v if isinstance(v, float) else math.nan for v in row[1:]] for row in rows})
    # Older databases keep GPS and Cartesian positions in the same columns. Degrees lie close together.
    close = fixes and np.ptp([fix[:2] for fix in fixes.values()], axis=0).max() <= _MAX_GPS_SPREAD_DEG
    return fixes if close else {}


def _valid_fixes(positions: dict[int, list[float]]) -> dict[int, Fix]:
    return {
        number: (north, east, altitude if math.isfinite(altitude) else math.nan)
        for number, (north, east, altitude) in positions.items()
        if abs(north) <= 90 and abs(east) <= 180 and (north or east)
    }


def _read_keypoints(
    database: sqlite3.Connection, photo_set: PhotoSet, index_of: dict[int, int]
) -> list[Floats]:
    query = "SELECT 1 FROM keypoints WHERE rows > ?"
    require(
        not database.execute(query, (MAX_KEYPOINTS_PER_PHOTO,)).fetchone(),
        f"a photo claims more than the limit of {MAX_KEYPOINTS_PER_PHOTO:,} keypoints",
    )
    keypoints = [np.empty((0, 2), np.float32)] * len(photo_set)
    for number, rows, columns, blob in database.execute("SELECT image_id, rows, cols, data FROM keypoints"):
        if rows and number in index_of:
            what = f"the keypoints of {quoted(photo_set.names[index_of[number]])}"
            xy = _array(blob, "<f4", rows, columns, what)[:, :2].copy()  # Further columns hold the shape.
            require(columns >= 2 and np.isfinite(xy).all(), f"{what} are damaged")
            keypoints[index_of[number]] = xy
    return keypoints


def _read_pairs(
    database: sqlite3.Connection, photo_set: PhotoSet, index_of: dict[int, int], keypoints: list[Floats]
) -> list[PairMatches]:
    query = """SELECT CAST(pair_id AS INTEGER), rows, data FROM two_view_geometries
               WHERE rows > 0 AND pair_id > 0 AND config NOT IN (?, ?)"""
    pairs = {}
    for pair_id, rows, blob in database.execute(query, (_DEGENERATE, _WATERMARK)):
        first, second = (index_of.get(number) for number in divmod(pair_id, _PAIR_BASE))
        if first is None or second is None or first == second:  # People delete photos and leave their pairs.
            continue
        what = f"the matches of {quoted(photo_set.names[first])} and {quoted(photo_set.names[second])}"
        matches = _array(blob, "<u4", rows, 2, what)
        if first > second:
            first, second, matches = second, first, matches[:, ::-1]
        inside = matches[:, 0].max() < len(keypoints[first]) and matches[:, 1].max() < len(keypoints[second])
        require(inside, f"{what} refer to keypoints that are missing")
        pairs[first, second] = PairMatches(first, second, _one_to_one(matches.astype(np.int32, order="C")))
    return [pairs[key] for key in sorted(pairs)]


def _one_to_one(matches: Ints) -> Ints:
    """Of the matches that share a keypoint, the first stays."""
    for side in (0, 1):
        if np.bincount(matches[:, side]).max() > 1:
            matches = matches[np.sort(np.unique(matches[:, side], return_index=True)[1])]
    return matches
