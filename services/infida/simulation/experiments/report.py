"""Writing results out: a CSV file and a figure for each experiment, and one HTML page."""

import base64
import csv
import tempfile
from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path
from string import Template

from matplotlib.figure import Figure

from infida.simulation.experiments.experiment import Claim, Experiment, Table
from infida.simulation.experiments.runs import Measurement, Run, Scale
from infida_base.errors import InputError
from infida_base.files import replacing

NAME = "report.html"
PREVIEW = "This was a quick run: too short and too coarse to settle any claim."


def check_folder(folder: Path) -> None:
    """Raise InputError if the folder cannot be written. Call this before the work starts."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(
            f"cannot write results into {folder}: {error.strerror}; give --out another folder"
        ) from error


def write(
    folder: Path,
    experiments: Sequence[Experiment],
    scale: Scale,
    measured: Mapping[Run, Measurement],
) -> list[Claim]:
    claims = []
    claim_rows = []
    sections = []
    for experiment in experiments:
        name = experiment.name
        table = experiment.table(scale, measured)
        _write_csv(folder / f"{name}.csv", table)
        figure = Figure(figsize=(9, 3.7), dpi=120, layout="constrained")
        experiment.draw(figure, table)
        with replacing(folder / f"{name}.png") as scratch:
            figure.savefig(scratch)
            image = base64.b64encode(scratch.read_bytes()).decode()
        title = escape(experiment.title)
        sections.append(
            f'<h2 id="{name}">{title}</h2>\n<figure>'
            f'<img src="data:image/png;base64,{image}" alt="{title}">\n'
            f"<figcaption>{escape(experiment.caption)} Data: <code>{name}.csv</code>."
            "</figcaption></figure>"
        )
        for claim in experiment.claims(table):
            claims.append(claim)
            claim_rows.append(
                f'<tr><td><a href="#{name}">{escape(claim.paper)}</a></td>'
                f"<td>{escape(claim.ours[0].upper() + claim.ours[1:])}</td>"
                f'<td class="{"yes" if claim.holds else "no"}">{claim.verdict}</td></tr>'
            )

    verdicts = ({"paper": c.paper, "ours": c.ours, "verdict": c.verdict} for c in claims)
    _write_csv(folder / "claims.csv", Table(verdicts))
    page = Template(Path(__file__).with_name(NAME).read_text(encoding="utf-8")).substitute(
        warning=f"<strong>{PREVIEW}</strong>" if scale.preview else "",
        runs=len(measured),
        seeds=f"{scale.seeds} seeds" if scale.seeds > 1 else "one seed",
        fixed_slots=2 * scale.hour,
        sliding_slots=4 * scale.hour,
        warm_up=scale.warm_up,
        claims="\n".join(claim_rows),
        sections="\n".join(sections),
    )
    with replacing(folder / NAME) as scratch:
        scratch.write_text(page, encoding="utf-8")
    return claims


def _write_csv(path: Path, table: Table) -> None:
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(table[0])
        for row in table:
            writer.writerow(round(v, 4) if isinstance(v, float) else v for v in row.values())
