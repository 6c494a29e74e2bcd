"""`infida survey`: which model, which alpha, and how many cameras, from the user's own footage."""

import json
import sys
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from infida.cli.models import arguments
from infida.cli.tables import print_table, printable
from infida_base.document import suggest
from infida_base.errors import InputError, require_extra
from infida_base.flags import AsJson, number
from infida_base.progress import note
from infida_models.catalog import Catalog, Variant
from infida_models.storage.store import ModelStore

if TYPE_CHECKING:
    from infida.survey.footage import Footage
    from infida.survey.surveying import Surveyed

_INTERRUPTED = 130


def survey(
    sources: Annotated[
        list[str],
        typer.Argument(
            metavar="SOURCE...", help="Videos, camera URLs, folders of images, or a cameras file."
        ),
    ],
    catalog: Annotated[
        str, typer.Option(help="A catalog file, or a built-in one's name.")
    ] = "coco",
    family: arguments.Family = None,
    variants: arguments.Variants = None,
    classes: Annotated[
        list[str] | None,
        typer.Option(help="Judge only these, as in person,car.", show_default="all"),
    ] = None,
    frames: Annotated[int, number("Judge so many frames of each source.", 2, 200)] = 40,
    out: Annotated[
        Path | None, typer.Option(help="Write a network file that does what is recommended.")
    ] = None,
    pictures: Annotated[Path, typer.Option(help="Draw the pictures into this folder.")] = Path(
        "survey"
    ),
    as_json: AsJson = False,
    fps: Annotated[float, number("A camera is watched at this rate.", 0.01, 240)] = 5,
    seconds: Annotated[float, number("Watch each video or camera for this long.", 1, 3600)] = 30,
    min_score: Annotated[
        float | None,
        number("Judge the boxes from this score on.", 0, 1, "0.25, or lower if needed"),
    ] = None,
    alpha: Annotated[float, number("A point of agreement is worth so many ms.", 0, 1e12)] = 10,
    memory_mb: Annotated[float, number("The largest model that a shop can hold.", 0, 1e9)] = 100,
    rtt_ms: Annotated[float, number("The round trip from the shop to the cloud.", 0, 1e6)] = 60,
    mbit_s: Annotated[float, number("The rate of the shop's uplink.", 0.001, 1e7)] = 20,
    cloud_speed: Annotated[
        float, number("The cloud's device is so many times as fast as a core here.", 0.01, 1e6)
    ] = 1,
) -> None:
    """Measure the models on your footage, and recommend one. It needs no labels and no node."""
    require_extra("cameras", "av", "infida survey")
    from infida.survey import footage, network_file, report
    from infida.survey.choosing import Assumed
    from infida.survey.models import Looks, Model, look_at, ready_models
    from infida.survey.surveying import Question, conclude

    if out and out.exists():
        raise InputError(f"{out} exists already; remove it, or choose another name")
    opened = arguments.open_catalog(catalog)
    family, chosen = _variants(opened, family, variants)
    assumed = Assumed(alpha, memory_mb, rtt_ms, mbit_s, cloud_speed)
    question = Question(assumed, _classes(classes or [], chosen[0]), fps, min_score)
    rows: list[dict[str, Any]] = []
    done: list[Surveyed] = []
    models: list[Model] = []
    is_interrupted = False
    for name, source in footage.sources_in(sources, fps).items():
        note(f"Surveying {printable(name)}")
        taken, looks = None, Looks()
        try:
            if isinstance(source, footage.Unreadable):
                raise InputError(source.problem)
            taken = footage.read(source, chosen, frames, seconds)
            if not (models := models or [*ready_models(chosen)]):
                break
            look_at(taken.images, models, question.classes, looks)
            surveyed = conclude(name, taken, models, looks, question, is_hurried=False)
        except InputError as error:
            note(printable(f"error: {name}: {error}"))
            rows.append({"name": name, "error": str(error), "options": []})
            continue
        except KeyboardInterrupt:
            note("Stopped. This is what was measured so far.")
            is_interrupted = True
            if taken is None or not looks.by_form:
                break
            surveyed = conclude(name, taken, models, looks, question, is_hurried=True)
        done.append(surveyed)
        rows.append(report.as_json(surveyed) | {"pictures": _drawn(surveyed, taken, pictures)})
        if not as_json:
            _print(rows[-1])
        if is_interrupted:
            break
    if as_json:
        print(json.dumps({"sources": rows, "assumed": vars(assumed)}))
    elif any(source.by_alpha for source in done):
        _print_assumed(vars(assumed))
    advised = [source for source in done if source.recommended]
    if out and advised:
        network_file.write(out, advised, opened, family, question)
        note(f"Wrote {out}. Try it with: infida up {out}")
    if is_interrupted:
        raise typer.Exit(_INTERRUPTED)
    if not models and not any("error" in row for row in rows):
        raise InputError("none of the variants can run here")
    if out and not advised:
        raise InputError(f"no source has a recommendation, so {out} was not written")
    if len(done) < len(rows):
        raise typer.Exit(2)


def _variants(
    catalog: Catalog, family: str | None, names: list[str] | None
) -> tuple[str, list[Variant]]:
    from infida.survey.models import ONE_CORE

    found = arguments.select(catalog, family, names, ModelStore())
    if len(found) > 1:
        raise InputError(
            f"{catalog.path} has the families {', '.join(found)}; choose with --family"
        )
    ((family, variants),) = found.items()
    if not (kept := [variant for variant in variants if names or ONE_CORE.suits(variant)]):
        raise InputError(f"no variant of '{family}' is for a CPU")
    return family, kept


def _classes(written: list[str], variant: Variant) -> list[str]:
    known = variant.reported_names
    # ImageNet's names hold commas.
    parts = (part for text in written for part in ([text] if text in known else text.split(",")))
    classes = [*dict.fromkeys(part.strip() for part in parts if part.strip())]
    for name in classes:
        if name not in known:
            raise InputError(f"--classes: the models know no '{name}'; {suggest(name, known)}")
    return classes


def _drawn(source: "Surveyed", taken: "Footage", folder: Path) -> list[str]:
    from infida.survey.pictures import draw

    paths = []
    try:
        for path in draw(source, taken.images, folder):
            paths.append(str(path))
    except OSError as error:
        print(f"warning: cannot draw into {folder}: {error.strerror}", file=sys.stderr)
    return paths


def _model(row: dict[str, Any]) -> str:
    return f"{row['variant']} with tiles" if row["tiles"] else str(row["variant"])


def _print(source: dict[str, Any]) -> None:
    print(
        printable(
            f"{source['name']}: {source['frames']} frames, {source['frames_with_objects']} with an "
            f"object, against {source['reference']}, from a score of {source['min_score']:g}"
        )
    )
    has_labels = any("ap" in row for row in source["options"])
    header = [
        "Option",
        ">Agreement",
        *[">True AP"] * has_labels,
        ">CPU ms",
        ">MB",
        ">Cameras a core",
    ]
    print_table(header, (_option_cells(row, has_labels) for row in source["options"]))
    rate = f"Cameras are counted at {source['fps']:g} frames a second"
    if source["watched_seconds"]:
        skipped = 100 - source["inferred_percent"]
        rate += f". In the first {source['watched_seconds']:.0f} s, {skipped:.0f}% could be skipped"
    print(f"{rate}.\n")
    if source["alphas"]:
        header = [">Alpha", "Chooses", ">ms", ">Sent up", ">Uplink GB a month", ">Cloud's device"]
        print_table(header, map(_alpha_cells, source["alphas"]))
        print()
    print(textwrap.fill(printable(source["advice"]), 100, break_on_hyphens=False))
    if source["pictures"]:
        print(f"Check the reference with your own eyes: {' '.join(source['pictures'][-1:])}")
    print(flush=True)


def _option_cells(row: dict[str, Any], has_labels: bool) -> list[str]:
    agreement = "" if row["agreement"] is None else f"{row['agreement']:.0f}% ± {row['margin']:.0f}"
    ap = [f"{row['ap']:.0f}" if "ap" in row else ""] * has_labels
    figures = f"{row['cpu_ms']:,.0f}", f"{row['memory_mb']:,.0f}", f"{row['cameras_per_core']:.2g}"
    return [_model(row), agreement, *ap, *figures]


def _alpha_cells(row: dict[str, Any]) -> list[str]:
    return [
        f"{row['alpha']:g}",
        _model(row),
        f"{row['latency_ms']:,.0f}",
        f"{row['sent_up_percent']}%",
        f"{row['uplink_gb_per_month']:,.1f}",
        f"{row['cloud_device_percent']:,.1f}%",
    ]


def _print_assumed(assumed: dict[str, float]) -> None:
    text = (
        "The figures for alpha are for one camera, with its audits. They assume models of up to "
        "{memory_mb:g} MB at the shop, an uplink with {rtt_ms:g} ms and {mbit_s:g} Mbit/s, and a "
        "cloud at {cloud_speed:g}× the speed of one core here. --help has flags for these."
    )
    print(textwrap.fill(text.format(**assumed), 100))
