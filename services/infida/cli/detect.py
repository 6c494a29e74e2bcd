"""`infida detect`: send images and show what was found."""

import json
import sys
from collections.abc import Iterator
from dataclasses import asdict
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any

import typer

from infida.cli import options
from infida.cli.tables import print_table
from infida.client import DEFAULT_URL, Client, InfidaError, Options, Result
from infida_base.errors import InputError
from infida_base.flags import AsJson

_IMAGES_AT_A_TIME = 100


def detect(
    images: Annotated[
        list[Path] | None,
        typer.Argument(help="Image files, or folders of them.", show_default="a sample photo"),
    ] = None,
    url: options.Url = DEFAULT_URL,
    task: options.Task = None,
    min_score: Annotated[float, typer.Option(help="Drop weaker results.")] = 0.25,
    min_accuracy: Annotated[
        float | None, typer.Option(help="Use no model that is less accurate, in points.")
    ] = None,
    max_latency_ms: Annotated[
        float | None, typer.Option(help="Use no model that is expected to take longer.")
    ] = None,
    draw: Annotated[
        Path | None,
        typer.Option(help="Draw the boxes into this file, or for several images this folder."),
    ] = None,
    explain: Annotated[bool, typer.Option("--explain", help="Show why this model won.")] = False,
    as_json: AsJson = False,
    shrink: Annotated[
        bool, typer.Option(help="Let the node make the image smaller for a narrow link.")
    ] = True,
    tiles: options.Tiles = None,
    max_detections: Annotated[
        int | None, typer.Option(help="Give at most this many boxes.", show_default="300")
    ] = None,
    max_overlap: Annotated[
        float | None, typer.Option(help="Drop a box that overlaps a better one by more, 0 to 1.")
    ] = None,
) -> None:
    """Send images to a node, and print or draw what it finds."""
    from infida_models.storage.store import ModelStore

    given = images or [ModelStore().sample_photo()]
    images = [*dict.fromkeys(image for path in given for image in _images_at(path))]
    is_one = len(given) == 1 and not given[0].is_dir()
    drawings = _drawing_paths(images, draw, is_one) if draw else {}
    asked: Options = {
        "task": task,
        "min_score": min_score,
        "min_accuracy": min_accuracy,
        "max_latency_ms": max_latency_ms,
        "explain": explain,
        "shrink": shrink,
        "tiles": tiles,
        "max_detections": max_detections,
        "max_overlap": max_overlap,
    }
    results: dict[str, Any] = {}
    for image, outcome in _outcomes(url, images, asked):
        if isinstance(outcome, InfidaError):
            print(f"error: {image}: {outcome}", file=sys.stderr)
            results[str(image)] = {"error": str(outcome)}
            continue
        results[str(image)] = asdict(outcome)
        if not as_json:
            _print(image, outcome)
        if draw:
            _draw(image, outcome, drawings[image])
    if as_json:
        print(json.dumps(results[str(images[0])] if is_one else results))
    if any("error" in result for result in results.values()):
        raise typer.Exit(2)


def _images_at(path: Path) -> list[Path]:
    if path.is_dir():
        from infida_models.evaluation.samples import images_in

        return images_in(path)
    if not path.is_file():
        raise InputError(f"there is no file {path}")
    return [path]


def _outcomes(
    url: str, images: list[Path], asked: Options
) -> Iterator[tuple[Path, Result | InfidaError]]:
    """Yield each image's outcome. The first goes alone, so that a missing node shows at once."""
    starts = [0, *range(1, len(images), _IMAGES_AT_A_TIME), len(images)]
    with Client(url) as client:
        for start, end in pairwise(starts):
            outcomes = client.infer_many(images[start:end], **asked)
            if not start and isinstance(error := outcomes[0], InfidaError) and error.status is None:
                raise InputError(f"{error}; start one with 'infida up', or give --url") from error
            yield from zip(images[start:end], outcomes, strict=True)


def _drawing_paths(images: list[Path], out: Path, is_one: bool) -> dict[Path, Path]:
    paths = {images[0]: out}
    if not is_one or out.is_dir():
        if out.is_file():
            raise InputError(f"--draw {out} is a file; for several images name a folder")
        paths = {image: out / f"{image.stem}.jpg" for image in images}
    taken = {image.resolve() for image in images}
    for path in paths.values():
        if path.resolve() in taken:
            raise InputError(f"--draw would write {path} over an input or another drawing")
        taken.add(path.resolve())
    return paths


def _draw(image: Path, result: Result, out: Path) -> None:
    from infida_models.vision.drawing import draw

    draw(image, result.detections, out)
    print(f"drew {out}", file=sys.stderr)


def _views(result: Result) -> str:
    parts = [f"in {result.pieces} pieces"] if result.pieces > 1 else []
    if result.tiles:
        parts.append(f"with {result.tiles} tiles")
    elif result.tiles_skipped:
        parts.append(f"without tiles ({result.tiles_skipped})")
    return f", {', '.join(parts)}," if parts else ""


def _print(image: Path, result: Result) -> None:
    route = " > ".join(result.path)
    total = result.timing_ms["total"]
    model = f"{result.variant} at {result.node}{_views(result)}"
    print(f"{image.name}: {model} in {total:.0f} ms ({route})")
    for found in result.detections:
        box = " ".join(f"{corner:5.0f}" for corner in found.box)
        print(f"  {found.label:<16} {found.score:.2f} {box}")
    for guess in result.classes:
        print(f"  {guess.label:<16} {guess.score:.2f}")
    if result.truncated:
        print("  and more; raise --max-detections or --min-score")
    if not result.detections and not result.classes:
        print("  emulated: no model ran" if result.emulated else "  nothing found")
    if result.explain:
        print(f"\n{result.explain['reason']} All figures are in ms:")
        on_links = any(row.get("upload_ms") for row in result.explain["options"])
        columns = {
            "rtt_ms": ">RTT",
            **({"upload_ms": ">Upload", "link_wait_ms": ">Link wait"} if on_links else {}),
            "inference_ms": ">Inference",
            "wait_cost_ms": ">Wait",
            "accuracy_cost_ms": ">Inaccuracy",
            "cost_ms": ">Cost",
        }
        print_table(
            ["Node", "Variant", *columns.values(), ""],
            [
                [
                    row["node"],
                    row["variant"],
                    *(f"{row.get(column, 0):.1f}" for column in columns),
                    "chosen" if row["chosen"] else row["excluded"] or "",
                ]
                for row in result.explain["options"]
            ],
        )
