"""What one task's audits at one entry node have shown, and the accuracies that follow from it."""

import math
from collections import defaultdict, deque
from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from annotated_types import Len
from pydantic import AfterValidator, BaseModel, NonNegativeInt, model_validator

from infida.node.audits.agreement import BANDS, Agreement, Counts, agreement
from infida.placement.messages import Accuracies, Points
from infida_base import clock

LEAST_FRAMES, SETTLED_FRAMES, MOST_FRAMES = 10, 60, 200
"""Fewer frames than the first number are no evidence.

An estimate has settled at the second number. Only the third number of frames is kept.
"""
# A site's agreement is usually within this many percent of what the catalog implies.
_CATALOG_ERROR = 20.0
_MARGIN_ERRORS = 2.0
_LEAST_STEP = 0.25
"""An accuracy in use changes only by more than this many points."""
# The latest frames are compared with the earlier ones, in standard errors. Every audit repeats the
# test, so a usual limit would often be passed by chance.
_LATEST_FRAMES, _CHANGED = 20, 3.5
_FIRST_SIGN_FRAMES, _SUSPICIOUS = 8, 2.5
_FALL_PERCENT, _USUAL_DAYS = 10.0, 7
# The repository may lack the memory for its best model for a moment.
_FRAMES_TO_CHANGE_LARGE = 10
_SEEN_FRAMES = 50


def _has_objects(counts: Counts) -> Counts:
    if not counts[0] or sum(counts[1 : 1 + BANDS]) > counts[0]:
        raise ValueError("a frame has more right boxes than objects")
    return counts


_Counts = Annotated[
    tuple[NonNegativeInt, ...], Len(1 + 2 * BANDS, 1 + 2 * BANDS), AfterValidator(_has_objects)
]


class Record(BaseModel):
    """The evidence about one variant."""

    model: str
    """This identifies the variant's model. The record lapses when this changes."""
    frames: list[_Counts] = []
    left_out: NonNegativeInt = 0
    """This counts the audits since the variant last ran."""
    best: dict[int, Points] = {}
    """For each day since 1970, this has the highest agreement that was certain."""


class Saved(BaseModel):
    large: str = ""
    """This is the variant that the others are compared with."""
    records: dict[str, Record] = {}
    in_use: Accuracies = ()
    missed: list[bool] = []

    @model_validator(mode="after")
    def _names_the_large_model(self) -> Self:
        if (self.records or self.in_use) and self.large not in self.records:
            raise ValueError("the large model has no record")
        return self


class Evidence:
    def __init__(self, saved: Saved) -> None:
        self.large, self._records, self.in_use = saved.large, saved.records, saved.in_use
        self._missed = deque(saved.missed, maxlen=_SEEN_FRAMES)
        """For each recent frame with an object, this says if only a smaller variant was sure."""
        self._against_another = 0
        self._listed: Mapping[str, float] = {}
        self._models: Mapping[str, str] = {}
        self.agreements: dict[str, Agreement] = {}
        self._measure()

    @property
    def frames(self) -> int:
        return max((len(record.frames) for record in self._records.values()), default=0)

    @property
    def is_blind(self) -> bool:
        """Return whether the large model misses most of what the others see.

        It is then no judge of them.
        """
        return sum(self._missed) > max(len(self._missed) / 2, LEAST_FRAMES / 2)

    def saved(self) -> dict[str, Any]:
        return Saved(
            large=self.large, records=self._records, in_use=self.in_use, missed=[*self._missed]
        ).model_dump()

    def adopt(self, listed: Mapping[str, float], models: Mapping[str, str]) -> bool:
        """Take each variant's accuracy in the catalog, and the identity of its model.

        Return True if some evidence has lapsed.
        """
        changed = bool(self._listed) and listed != self._listed
        self._listed, self._models = listed, models
        lapsed = [name for name, each in self._records.items() if each.model != models.get(name)]
        if self.large in lapsed:
            self._start_again("")
        for name in lapsed:
            self._records.pop(name, None)
        if lapsed or changed or dict(self.in_use).get(self.large) != listed.get(self.large):
            self._measure()
            self.in_use = self._estimates()
        return bool(lapsed)

    def add_missed(self) -> None:
        self._missed.append(True)
        if self.is_blind:
            self.in_use = ()

    def add(self, large: str, counts: Mapping[str, Counts]) -> int:
        """Add one frame's counts, by variant. Return how many more frames should follow soon."""
        self._against_another = self._against_another + 1 if large != self.large else 0
        if self._against_another:
            if self.frames and self._against_another < _FRAMES_TO_CHANGE_LARGE:
                return _FRAMES_TO_CHANGE_LARGE - self._against_another
            self._start_again(large)
        self._missed.append(False)
        for name in (self._records.keys() | counts.keys()) - {large}:
            record = self._records.setdefault(name, Record(model=self._models[name]))
            record.left_out = 0 if name in counts else record.left_out + 1
            if name in counts:
                record.frames = [*record.frames[1 - MOST_FRAMES :], counts[name]]
        stale = [name for name, each in self._records.items() if each.left_out > SETTLED_FRAMES]
        for name in stale:
            del self._records[name]
        has_changed = self._surprise(_LATEST_FRAMES) > _CHANGED
        if has_changed:
            for record in self._records.values():
                record.frames = [] if record.left_out else record.frames[-_LATEST_FRAMES // 2 :]
        self._measure()
        self._note_best()
        if has_changed or stale or self._is_out_of_date():
            self.in_use = self._estimates()
        suspicious = self._surprise(_FIRST_SIGN_FRAMES) > _SUSPICIOUS
        return max(SETTLED_FRAMES - self.frames, _FIRST_SIGN_FRAMES if suspicious else 0)

    def margin(self, variant: str) -> float:
        return _MARGIN_ERRORS * self.agreements[variant].error

    def fallen(self) -> dict[str, float]:
        """Return the variants that agree clearly less than before, with the earlier percentage."""
        return {
            name: usual
            for name, now in self.agreements.items()
            if (usual := max(self._records[name].best.values(), default=0)) - _FALL_PERCENT
            > now.percent + self.margin(name)
        }

    def _start_again(self, large: str) -> None:
        self.large, self.in_use = large, ()
        self._records = {large: Record(model=self._models[large])} if large else {}
        self._missed.clear()
        self._against_another = 0

    def _measure(self) -> None:
        self.agreements = {
            name: agreement(record.frames)
            for name, record in self._records.items()
            if len(record.frames) >= LEAST_FRAMES
        }

    def _note_best(self) -> None:
        today = int(clock.wall() // 86_400)
        for name, now in self.agreements.items():
            record = self._records[name]
            best = {day: each for day, each in record.best.items() if today - day <= _USUAL_DAYS}
            record.best = best | {today: max(now.percent - self.margin(name), best.get(today, 0))}

    def _surprise(self, count: int) -> float:
        """Return how far the latest frames are from the earlier ones, in standard errors."""
        found = [0.0]
        for frames in (record.frames for record in self._records.values() if not record.left_out):
            if len(frames) >= count + _LATEST_FRAMES:
                earlier, latest = agreement(frames[:-count]), agreement(frames[-count:])
                by_chance = earlier.spread * math.sqrt(1 + earlier.frames / count)
                gap = abs(latest.percent - earlier.percent)
                found.append(gap / math.hypot(by_chance, 100 / count))
        return max(found)

    def _is_out_of_date(self) -> bool:
        """Return whether an estimate differs from the accuracy in use by more than its noise.

        Smaller changes are ignored, since any change may move a model.
        """
        old, new, top = dict(self.in_use), dict(self._estimates()), self._listed[self.large]
        return old.keys() != new.keys() or any(
            abs(new[name] - old[name]) > max(_MARGIN_ERRORS * found.spread * top / 100, _LEAST_STEP)
            for name, found in self.agreements.items()
            if name in new
        )

    def _estimates(self) -> Accuracies:
        listed = self._listed
        if not self.agreements or self.is_blind:
            return ()
        top, measured = listed[self.large], defaultdict(list)
        for name, found in self.agreements.items():
            trust = _CATALOG_ERROR**2 / (_CATALOG_ERROR**2 + found.error**2)
            points = trust * found.percent * top / 100 + (1 - trust) * listed[name]
            measured[listed[name]].append(points)
        means = {points: sum(each) / len(each) for points, each in measured.items()}
        at, values = np.array(sorted(({0.0: 0.0} | means | {top: top}).items())).T
        # The catalog's order stays: adverts and min_accuracy rely on it, and noise cannot flip it.
        values = (np.maximum.accumulate(values) + np.minimum.accumulate(values[::-1])[::-1]) / 2
        # A variant that has not run lies between its neighbours in the catalog.
        return tuple(
            (name, points if points >= top else round(float(np.interp(points, at, values)), 1))
            for name, points in listed.items()
        )
