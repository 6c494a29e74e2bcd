"""The accuracies that routing and placement use for one source, from its agreements.

They are in points of agreement, so the catalog's figures do not shrink a measured lead. Models of
the reference's architecture, its *kin*, share its mistakes. So they are judged by the best model of
another architecture too.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping
from statistics import fmean
from typing import NamedTuple, Self

import numpy as np

from infida.node.audits import names
from infida.node.audits.agreement import Agreement
from infida.placement.messages import Accuracies

# A source's agreement is usually within this many points of what the catalog implies.
_CATALOG_ERROR = 20.0
# A forwarded request carries the accuracies, so their number is limited.
_MOST_TILED = 32


class Listing(NamedTuple):
    """This is what the catalog says of one form."""

    accuracy: float
    model: str
    """This identifies all that the form's answers depend on."""
    architecture: object = None
    """Forms with the same value are *kin*. It is None for a variant that has no model."""

    def is_kin_of(self, other: "Listing") -> bool:
        return self.architecture is not None and self.architecture == other.architecture


class Estimate(NamedTuple):
    plain: Accuracies
    tiled: Accuracies
    """This has only the variants that gain from tiles."""

    @classmethod
    def of(cls, plain: Mapping[str, float], tiled: Mapping[str, float]) -> Self:
        rounded = {name: round(points, 1) for name, points in plain.items()}
        gaining = {n: round(p, 1) for n, p in tiled.items() if round(p, 1) > rounded[n]}
        kept = sorted(gaining, key=gaining.__getitem__)[-_MOST_TILED:]
        return cls(
            tuple(rounded.items()), tuple(pair for pair in gaining.items() if pair[0] in kept)
        )

    def by_form(self) -> dict[str, float]:
        return dict(self.plain) | {names.form_name(name, True): each for name, each in self.tiled}


NO_ESTIMATE = Estimate((), ())


def estimate(
    listings: Mapping[str, Listing],
    reference: str,
    agreements: Mapping[str, Agreement],
    tile_gains: Mapping[str, Agreement],
    objection_of: Callable[[str], float],
    seen_percent: float,
) -> Estimate:
    """`tile_gains` has the lead of each variant's tiles over its plain form.

    `objection_of` is that of `Evidence`. The reference finds something in `seen_percent` of the
    frames that have objects, and cannot be better than that.
    """
    listed = {name: each.accuracy for name, each in listings.items() if names.is_own(name)}
    top = listings[reference].accuracy or 100.0
    measured = {reference: 100.0} if reference in listed else {}
    for name, points in listed.items():
        if found := agreements.get(name):
            trust = _trust(found)
            measured[name] = trust * found.percent + (1 - trust) * min(100 * points / top, 100)
    if not measured:
        return NO_ESTIMATE
    tiled = {
        name: min(measured[name] + _trust(gain) * gain.percent, 100)
        for name, gain in tile_gains.items()
        if gain.percent > gain.margin
    }
    kin = {name for name, each in listings.items() if each.is_kin_of(listings[reference])}
    doubted, kept = {names.plain(reference)}, 1.0
    if strangers := [name for name in agreements if name not in kin]:
        doubted |= kin
        if kin:
            kept -= objection_of(max(strangers, key=agreements.__getitem__)) / 100
    for figures in (measured, tiled):
        figures |= {n: min(kept * figures[n], seen_percent) for n in doubted & figures.keys()}
    return Estimate.of(_with_unmeasured(listed, measured), tiled)


def _trust(found: Agreement) -> float:
    return _CATALOG_ERROR**2 / (_CATALOG_ERROR**2 + found.error**2)


def _with_unmeasured(
    listed: Mapping[str, float], measured: Mapping[str, float]
) -> dict[str, float]:
    """Add the variants that have not run. Each lies between its neighbours in the catalog."""
    alike = defaultdict(list)
    for name, points in measured.items():
        alike[listed[name]].append(points)
    known = {0.0: 0.0, 100.0: 100.0} | {at: fmean(each) for at, each in alike.items()}
    at, values = np.array(sorted(known.items())).T
    return {
        n: measured.get(n, float(np.interp(points, at, values))) for n, points in listed.items()
    }
