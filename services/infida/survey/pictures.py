"""A source's pictures: agreement against CPU, and frames with the boxes of two models."""

import re
from collections.abc import Iterator, Sequence
from importlib.util import find_spec
from pathlib import Path

from PIL import Image

from infida.node.audits import names
from infida.node.audits.agreement import DOUBTED
from infida.survey.surveying import Surveyed
from infida_base.files import replacing
from infida_base.progress import note
from infida_models.evaluation.footage import spread
from infida_models.evaluation.plot import BLUE, GREY
from infida_models.vision.decoding import decode, upright
from infida_models.vision.drawing import side_by_side

_SAMPLE_FRAMES = 3


def draw(source: Surveyed, images: Sequence[bytes], folder: Path) -> Iterator[Path]:
    """Yield the files as they are written."""
    stem = re.sub(r"[^\w.-]+", "-", source.name).strip(".-").encode()[:100].decode(errors="ignore")
    if source.recommended is not None:
        if find_spec("matplotlib"):
            yield _plot(source, folder / f"{stem}-agreement.png")
        else:
            note(
                "warning: for the picture of agreement against CPU, run pip install 'infida[plots]'"
            )
    findings = source.findings
    chosen = source.recommended.choice.option if source.recommended else source.options[0]
    reference, own = findings.looks_of(findings.reference), findings.looks_of(chosen.form)
    for number, place in enumerate(
        spread(sorted(reference.keys() & own.keys()), _SAMPLE_FRAMES), 1
    ):
        picture = decode(images[place])
        frame = Image.fromarray(upright(picture.pixels, picture.orientation))
        panels = {
            f"{chosen}, from {source.min_score:g}": own[place].found.from_score(source.min_score),
            f"The reference: {names.shown(findings.reference)}, from {DOUBTED:g}": (
                reference[place].found.from_score(DOUBTED)
            ),
        }
        with replacing(path := folder / f"{stem}-frame-{number}.jpg") as scratch:
            side_by_side(frame, panels).save(scratch, quality=88)
        yield path


def _plot(source: Surveyed, path: Path) -> Path:
    from matplotlib.figure import Figure

    assert source.recommended is not None
    figure = Figure(figsize=(9, 5), dpi=110, layout="constrained")
    axes, judged = figure.add_subplot(), [each for each in source.options if each.agreement]
    for number, variant in enumerate(dict.fromkeys(each.model.variant.name for each in judged)):
        forms = [each for each in judged if each.model.variant.name == variant]
        times = [each.cpu_ms for each in forms]
        found = [each.agreement for each in forms if each.agreement]
        percents, colour = [each.percent for each in found], f"C{number % 10}"
        axes.errorbar(times, percents, [e.margin for e in found], c=colour, lw=0.8, label=variant)
        for option, percent in zip(forms, percents, strict=True):
            axes.plot(option.cpu_ms, percent, "s" if option.tiles else "o", c=colour)
    best = source.recommended.choice.option
    assert best.agreement is not None
    marks = [("o", "without tiles", GREY), ("s", "with tiles", GREY)]
    for marker, label, colour in marks:
        axes.plot([], [], marker, c=colour, label=label)
    ring = {"ms": 18, "mfc": "none", "mew": 2, "c": BLUE, "label": "recommended"}
    axes.plot(best.cpu_ms, best.agreement.percent, "o", **ring)  # type: ignore[arg-type]
    axes.set(xscale="log", ylim=(-3, 105), xlabel="CPU for a frame (ms of one core)")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set_ylabel(
        f"Agreement with {names.shown(source.findings.reference)} (%)", parse_math=False
    )
    axes.set_title(source.name, loc="left", parse_math=False)
    axes.grid(alpha=0.3)
    for text in figure.legend(
        loc="outside right center", frameon=False, labelspacing=1
    ).get_texts():
        text.set_parse_math(False)
    with replacing(path) as scratch:
        figure.savefig(scratch)
    return path
