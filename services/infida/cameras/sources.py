"""Reading the command's arguments, and the YAML files among them that list cameras."""

import math
import os
import re
import ssl
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal
from urllib.parse import quote

from pydantic import AfterValidator, BeforeValidator, Field

from infida.cameras.addresses import is_url, public_name, without_secrets
from infida.cameras.scene import shapes
from infida.cameras.scene.shapes import Box, Layout, Line, Point, Polygon
from infida.cameras.source import FROZEN_SECONDS, Source, address_of
from infida_base.document import Document, Location, Name, Section, added_key
from infida_base.errors import InputError

VERSION = 1
_VARIABLE = re.compile(r"\$\{(\w+)\}")
_MOST_CORNERS = 200
_LEAST_CROP = 0.02


def _point(written: Any) -> Point:
    try:
        x, y = map(float, written if isinstance(written, list) else ())
    except (ValueError, TypeError):
        raise ValueError("a point should be two numbers, such as [0.5, 0.25]") from None
    if not (0 <= x <= 1 and 0 <= y <= 1):
        raise ValueError(
            f"[{x:g}, {y:g}] is outside the frame; give shares of its width and height, from 0 "
            "to 1, and not pixels"
        )
    return x, y


def _points(written: Any) -> Any:
    if not isinstance(written, list) or not all(isinstance(point, list) for point in written):
        raise ValueError("should be a list of points, such as [[0, 0], [0.5, 0], [0.5, 1]]")
    return written


def _polygon(points: Polygon) -> Polygon:
    # Drawing programs often repeat the first corner at the end.
    corners = tuple(a for a, b in shapes.edges(points) if a != b) if points else ()
    if not 3 <= len(corners) <= _MOST_CORNERS:
        raise ValueError(f"an area needs 3 to {_MOST_CORNERS} corners, and has {len(corners)}")
    if shapes.crosses_itself(corners):
        raise ValueError("its edges cross; list the corners in their order around the area")
    if shapes.area(corners) < 1e-6:
        raise ValueError("its corners are on one straight line, so nothing is inside")
    return corners


def _polygons(written: Any) -> Any:
    first = written[0] if isinstance(written, list) and written else None
    if isinstance(first, list) and first and isinstance(first[0], str):
        raise ValueError("should be a list of areas; put one more pair of brackets around this one")
    return written


def _line(points: Polygon) -> Line:
    if len(points) != 2 or math.dist(*points) < 1e-6:
        raise ValueError("a line needs two different points, such as [[0.5, 0], [0.5, 1]]")
    return points[0], points[1]


def _crop(written: Any) -> bool | Box:
    if isinstance(written, str) and written.lower() in ("true", "yes", "on", "false", "no", "off"):
        return written.lower() in ("true", "yes", "on")
    if not isinstance(written, list) or len(written) != 2:
        raise ValueError("should be true, or two opposite corners such as [[0.5, 0], [1, 0.5]]")
    (left, right), (top, bottom) = map(sorted, zip(*map(_point, written), strict=True))
    if min(right - left, bottom - top) < _LEAST_CROP:
        raise ValueError(f"each side should be at least {_LEAST_CROP} of the frame's")
    return left, top, right, bottom


def _ratio(written: Any) -> float:
    try:
        width, height = map(float, [*re.split("[:/x]", written, maxsplit=1), "1"][:2])
        if 0.1 <= width / height <= 10:
            return width / height
    except (ValueError, TypeError, ZeroDivisionError):
        pass
    raise ValueError("should be the picture's width to its height, such as 16:9")


def _degrees(written: Any) -> int:
    if (degrees := str(written).strip().removesuffix(".0")) not in ("0", "90", "180", "270"):
        raise ValueError("should be 90, 180 or 270, in degrees clockwise")
    return int(degrees)


_Points = Annotated[tuple[Annotated[Point, BeforeValidator(_point)], ...], BeforeValidator(_points)]
_Polygon = Annotated[_Points, AfterValidator(_polygon)]
_Text = Annotated[str, Field(min_length=1, pattern=r"^[^\x00-\x1f]+$")]
_LowerCase = BeforeValidator(lambda written: str(written).lower())


class _Camera(Section):
    name: Name
    source: _Text
    task: Name | None = None
    fps: Annotated[float, Field(ge=0.01, le=240)] | None = None
    zones: dict[Name, _Polygon] = added_key({})
    lines: dict[Name, Annotated[_Points, AfterValidator(_line)]] = added_key({})
    ignore: Annotated[tuple[_Polygon, ...], BeforeValidator(_polygons)] = added_key(())
    crop: Annotated[bool | Box, BeforeValidator(_crop)] = added_key(False)
    transport: Annotated[Literal["tcp", "udp"], _LowerCase] | None = added_key(None)
    aspect_ratio: Annotated[float, BeforeValidator(_ratio)] | None = added_key(None)
    certificate: _Text | None = added_key(None)
    tiles: bool | None = added_key(None)
    rotate: Annotated[int, BeforeValidator(_degrees)] = added_key(0)
    frozen_seconds: Annotated[float, Field(ge=1, le=1e9)] = added_key(FROZEN_SECONDS)


class _CamerasFile(Section):
    version: float = VERSION
    cameras: Annotated[tuple[_Camera, ...], Field(min_length=1)]


def is_cameras_file(argument: str) -> bool:
    return not is_url(argument) and argument.lower().endswith((".yaml", ".yml"))


def read_sources(arguments: Sequence[str], task: str | None, fps: float) -> list[Source]:
    """Return the sources that the arguments name, each with a different name.

    `task` and `fps` apply where a cameras file gives none.
    """
    sources: dict[str, Source] = {}
    try:
        for text in arguments:
            if is_cameras_file(text):
                found = _read_file(Path(text), task, fps)
            else:
                address = address_of(text, Path())
                name = public_name(text) if is_url(text) else Path(address).name
                found = [Source(name, address, task, fps)]
            for source in found:
                name = source.name
                number = 1
                while name in sources:
                    number += 1
                    name = f"{source.name}-{number}"
                sources[name] = replace(source, name=name)
    except InputError as error:
        raise InputError(without_secrets(str(error))) from None
    return [*sources.values()]


def _read_file(path: Path, task: str | None, fps: float) -> list[Source]:
    document = Document(path, quotes_values=False)
    sources: list[Source] = []
    for position, camera in enumerate(document.parse(_CamerasFile, VERSION).cameras):
        at: Location = ("cameras", position)
        if any(other.name == camera.name for other in sources):
            raise document.error((*at, "name"), f"'{camera.name}' is used twice; change one")
        if is_url(camera.name):
            raise document.error((*at, "name"), "a name is shown to others, so it cannot be a URL")
        try:
            address = address_of(_VARIABLE.sub(_value_of, camera.source), path.parent)
        except InputError as error:
            raise document.error((*at, "source"), str(error)) from None
        if camera.transport and not address.startswith("rtsp"):
            raise document.error((*at, "transport"), "only an RTSP source has one; remove it")
        source = Source(
            camera.name,
            address,
            camera.task or task,
            camera.fps or fps,
            _layout(camera, document, at),
            camera.transport,
            camera.aspect_ratio,
            _certificate(camera.certificate, document, at),
            camera.tiles,
            camera.rotate,
            camera.frozen_seconds,
        )
        sources.append(source)
    return sources


def _layout(camera: _Camera, document: Document, at: Location) -> Layout:
    lines = {name: (start, end) for name, (start, end) in camera.lines.items()}
    layout = Layout(camera.zones, lines, camera.ignore)
    if not isinstance(camera.crop, bool):
        return replace(layout, crop=camera.crop)
    if not camera.crop:
        return layout
    points = [point for shape in (*camera.zones.values(), *lines.values()) for point in shape]
    if not points:
        raise document.error((*at, "crop"), "there is no zone or line to crop to; add one")
    return replace(layout, crop=shapes.crop_around(points))


def _certificate(
    written: str | None, document: Document, at: Location
) -> Literal["verify", "any"] | Path | None:
    if written is None:
        return None
    if written.lower() in ("verify", "any"):
        return "verify" if written.lower() == "verify" else "any"
    path = document.path.parent / os.path.expanduser(written)  # noqa: PTH111 (see address_of)
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(path)
    except OSError as error:
        reason = "holds no PEM certificate" if isinstance(error, ssl.SSLError) else "cannot be read"
        advice = "give verify, any, or the file of the camera's certificate"
        raise document.error((*at, "certificate"), f"{path} {reason}; {advice}") from None
    return path


def _value_of(variable: re.Match[str]) -> str:
    """Return the value of an environment variable, escaped for its place in the address.

    So a user name, a password or a parameter is taken literally, whatever characters it holds.
    """
    if (value := os.environ.get(variable[1])) is None:
        raise InputError(f"the environment variable {variable[1]} is not set")
    before, after = variable.string[: variable.start()], variable.string[variable.end() :]
    if re.search(r"\?.*=[^&]*$", before):
        # Simple cameras do not undo escapes, so characters that are harmless here stay as they are.
        return quote(value, safe="!$'()*,:/@")
    if is_url(before) and "@" in after:
        return quote(value, safe=":")
    if is_url(before) and re.search(r"=[^/]*$", before):
        # The value is in the path, as in /user=admin&password=${NAME}&channel=1. Escape only the
        # characters that would end the path.
        return re.sub(r"[#? ]", lambda sign: quote(sign[0]), value)
    return value
