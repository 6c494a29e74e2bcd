"""What the audits of one source have shown."""

import math
from collections import deque
from collections.abc import Mapping
from statistics import fmean
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BaseModel, Field, NonNegativeInt, model_validator

from infida.node.audits import names
from infida.node.audits.agreement import MIN_SCORE, Agreement, Counts, agreement, checked, lead
from infida.node.audits.certainty import Certainty, Sighting
from infida.node.audits.estimates import NO_ESTIMATE, Estimate, Listing, estimate
from infida.placement.messages import Accuracies, Points
from infida_base import clock

LEAST_FRAMES, SETTLED_FRAMES, MOST_FRAMES = 10, 60, 200
"""Fewer frames than the first number are no evidence.

An estimate has settled at the second number. Only the third number of frames is kept.
"""
_LEAST_STEP = 0.5
"""An accuracy in use changes only by more than this many points."""
# The latest frames are compared with the earlier ones, in standard errors. Every audit repeats the
# test, so a usual limit would often be passed by chance.
_LATEST_FRAMES, _CHANGED = 20, 3.5
_FIRST_SIGN_FRAMES, _SUSPICIOUS = 8, 2.5
_FALL_PERCENT, _USUAL_DAYS = 10.0, 7
# The repository may lack the memory for its best model for a moment.
_FRAMES_TO_CHANGE_LARGE = 10
_SEEN_FRAMES, _LEAST_REVERSED_FRAMES = 50, 5

_Counts = Annotated[tuple[NonNegativeInt, ...], AfterValidator(checked)]


class Record(BaseModel):
    """The evidence about one form of a variant."""

    model: str
    """This identifies the variant's model. The record lapses when this changes."""
    frames: list[_Counts] = []
    numbers: list[NonNegativeInt] = []
    """These number the latest of `frames`, so that two forms can be compared on the same ones."""
    reversed_frames: list[_Counts] = []
    """These are the reference's counts, with this form's sure boxes as the truth."""
    left_out: NonNegativeInt = 0
    """This counts the audits since the variant last ran."""
    best: dict[int, Points] = {}
    """For each day since 1970, this has the highest agreement that was certain."""

    def by_number(self) -> dict[int, Counts]:
        return dict(zip(reversed(self.numbers), reversed(self.frames), strict=False))


class Saved(BaseModel):
    large: str = ""
    """This is the reference: the form that the others are compared with."""
    records: dict[str, Record] = {}
    in_use: Accuracies = ()
    in_use_tiled: Accuracies = ()
    missed: list[bool] = []
    sightings: list[Sighting] = []
    min_score: Annotated[float, Field(ge=0, le=1)] = MIN_SCORE

    @model_validator(mode="after")
    def _names_the_large_model(self) -> Self:
        if (self.records or self.in_use) and self.large not in self.records:
            raise ValueError("the large model has no record")
        return self


class Evidence:
    def __init__(self, saved: Saved, least_frames: int = LEAST_FRAMES) -> None:
        self._least_frames = least_frames
        self.large, self._records = saved.large, saved.records
        self.in_use = Estimate(saved.in_use, saved.in_use_tiled)
        self._number = max((n for each in self._records.values() for n in each.numbers), default=0)
        self._missed = deque(saved.missed, maxlen=_SEEN_FRAMES)
        """For each recent frame with an object, this says if only a smaller variant was sure."""
        self._against_another = 0
        self.certainty = Certainty(saved.sightings)
        self.min_score = saved.min_score
        """The source's clients get the boxes from this score on, so only those count."""
        self.listings: Mapping[str, Listing] = {}
        self.agreements: dict[str, Agreement] = {}
        self._measure()

    @property
    def frames(self) -> int:
        return max((len(record.frames) for record in self._records.values()), default=0)

    @property
    def is_blind(self) -> bool:
        """Return whether the large model misses most of what the others see.

        Agreement then says little about them.
        """
        return sum(self._missed) > max(len(self._missed) / 2, LEAST_FRAMES / 2)

    def follow_min_score(self, min_score: float) -> bool:
        """Judge by the boxes from this band of scores on. Return whether that is a change."""
        if min_score == self.min_score:
            return False
        self.min_score = min_score
        for record in self._records.values():
            record.best = {}
        self._measure()
        if self.agreements:
            self.in_use = self.estimate()
        return True

    def objection_of(self, form: str) -> float:
        """Return what percentage of the reference's agreement with itself this form disputes.

        That is what the reference misses of the form's sure objects. A form counts only as far as
        it agrees otherwise, so that a broken model cannot outvote the reference.
        """
        found, record = self.agreements.get(form), self._records.get(form)
        if found is None or record is None or len(record.reversed_frames) < _LEAST_REVERSED_FRAMES:
            return 0.0
        missed = 100 - agreement(record.reversed_frames, self.min_score).percent
        return missed * found.percent / 100

    def add_reversed(self, large: str, counts: Mapping[str, Counts]) -> None:
        """Add the reference's counts in one frame, by the form that was taken as the truth."""
        for name in counts.keys() & self._records.keys() if large == self.large else ():
            record = self._records[name]
            record.reversed_frames = [*record.reversed_frames[1 - SETTLED_FRAMES :], counts[name]]

    def with_all_boxes(self, form: str) -> Agreement | None:
        """Return what the form's agreement would be with the lowest `min_score`."""
        return agreement(self._records[form].frames) if form in self.agreements else None

    def agreement_of(self, form: str) -> Agreement | None:
        """Return the form's agreement if it is known. The reference agrees with itself."""
        if form == self.large and self.agreements:
            return Agreement(100.0, 0.0, self.frames)
        return self.agreements.get(form)

    def lead(self, form: str, other: str) -> Agreement | None:
        """Return by how much `form` agrees more than `other`, in the frames that both ran on."""
        if self.large in (form, other):
            if (found := self.agreements.get(other if form == self.large else form)) is None:
                return None
            gap = 100 - found.percent
            return found._replace(percent=gap if form == self.large else -gap)
        if form not in self._records or other not in self._records:
            return None
        own, others = self._records[form].by_number(), self._records[other].by_number()
        if len(shared := sorted(own.keys() & others.keys())) < self._least_frames:
            return None
        return lead([own[n] for n in shared], [others[n] for n in shared], self.min_score)

    def saved(self) -> dict[str, Any]:
        return Saved.model_construct(
            large=self.large,
            records=self._records,
            in_use=self.in_use.plain,
            in_use_tiled=self.in_use.tiled,
            missed=[*self._missed],
            sightings=[*self.certainty.sightings],
            min_score=self.min_score,
        ).model_dump()

    def adopt(self, listings: Mapping[str, Listing]) -> bool:
        """Take what the catalog says of each form. Return True if some evidence has lapsed."""
        changed = bool(self.listings) and listings != self.listings
        self.listings = listings
        lapsed = [
            name
            for name, record in self._records.items()
            if name not in listings or record.model != listings[name].model
        ]
        if self.large in lapsed:
            self._start_again("")
        for name in lapsed:
            self._records.pop(name, None)
        if lapsed or changed or dict(self.in_use.plain).keys() != {*filter(names.is_own, listings)}:
            self._measure()
            self.in_use = self.estimate()
        return bool(lapsed)

    def add_missed(self) -> None:
        self._missed.append(True)
        if self.is_blind and self._differs_from_in_use(new := self.estimate()):
            self.in_use = new

    def add(self, large: str, counts: Mapping[str, Counts]) -> int:
        """Add one frame's counts, by form. Return how many more frames should follow soon."""
        self._against_another = self._against_another + 1 if large != self.large else 0
        if self._against_another:
            if self.frames and self._against_another < _FRAMES_TO_CHANGE_LARGE:
                return _FRAMES_TO_CHANGE_LARGE - self._against_another
            self._start_again(large)
        self._missed.append(False)
        self._number += 1
        for name in sorted((self._records.keys() | counts.keys()) - {large}):
            record = self._records.setdefault(name, Record(model=self.listings[name].model))
            record.left_out = 0 if name in counts else record.left_out + 1
            if name in counts:
                record.frames = [*record.frames[1 - MOST_FRAMES :], counts[name]]
                record.numbers = [*record.numbers[1 - MOST_FRAMES :], self._number]
        stale = [name for name, each in self._records.items() if each.left_out > SETTLED_FRAMES]
        for name in stale:
            del self._records[name]
        has_changed = self._surprise(_LATEST_FRAMES) > _CHANGED
        if has_changed:
            for record in self._records.values():
                record.frames = [] if record.left_out else record.frames[-_LATEST_FRAMES // 2 :]
                record.reversed_frames = record.reversed_frames[-_LEAST_REVERSED_FRAMES:]
        self._measure()
        self._note_best()
        # The figures against an earlier reference stay in use until there are new ones.
        if self.agreements:
            new = self.estimate()
            has_settled = self.frames == SETTLED_FRAMES
            if has_changed or stale or has_settled or self._differs_from_in_use(new):
                self.in_use = new
        suspicious = self._surprise(_FIRST_SIGN_FRAMES) > _SUSPICIOUS
        return max(SETTLED_FRAMES - self.frames, _FIRST_SIGN_FRAMES if suspicious else 0)

    def fallen(self) -> dict[str, float]:
        """Return the forms that agree clearly less than before, with the earlier percentage."""
        return {
            name: usual
            for name, now in self.agreements.items()
            if (usual := max(self._records[name].best.values(), default=0)) - _FALL_PERCENT
            > now.percent + now.margin
        }

    def _start_again(self, large: str) -> None:
        if self.large:
            self.certainty = Certainty([])
        self.large = large
        self._records = {large: Record(model=self.listings[large].model)} if large else {}
        self._missed.clear()
        self._against_another = 0

    def _measure(self) -> None:
        self.agreements = {
            name: agreement(record.frames, self.min_score)
            for name, record in self._records.items()
            if len(record.frames) >= self._least_frames
        }

    def _note_best(self) -> None:
        today = int(clock.wall() // 86_400)
        for name, now in self.agreements.items():
            record = self._records[name]
            best = {day: each for day, each in record.best.items() if today - day <= _USUAL_DAYS}
            record.best = best | {today: max(now.percent - now.margin, best.get(today, 0))}

    def _surprise(self, count: int) -> float:
        """Return how far the latest frames are from the earlier ones, in standard errors."""
        found = [0.0]
        for frames in (record.frames for record in self._records.values() if not record.left_out):
            if len(frames) >= count + _LATEST_FRAMES:
                earlier, latest = (
                    agreement(f, self.min_score) for f in (frames[:-count], frames[-count:])
                )
                by_chance = earlier.spread * math.sqrt(1 + earlier.frames / count)
                gap = abs(latest.percent - earlier.percent)
                found.append(gap / math.hypot(by_chance, 100 / count))
        return max(found)

    def _differs_from_in_use(self, new: Estimate) -> bool:
        """Return whether an estimate differs from the one in use by more than its noise.

        Smaller changes are ignored, since any change may move a model.
        """
        before, after = self.in_use.by_form(), new.by_form()
        if dict(self.in_use.plain).keys() != dict(new.plain).keys():
            return True
        for form in before.keys() | after.keys():
            old, now = (each.get(form, each[names.plain(form)]) for each in (before, after))
            found = self.agreements.get(form) or self.agreements.get(names.plain(form))
            if found is None:
                continue
            # What the reference's kin lose is known only roughly.
            noise = max(2 * found.spread, _LEAST_STEP, abs(found.percent - now) / 3)
            if abs(now - old) > noise:
                return True
        return False

    def estimate(self) -> Estimate:
        """Return the latest estimate. That in use follows it only in clear steps."""
        if not self.agreements:
            return NO_ESTIMATE
        tile_gains = {
            name: gain
            for name in self.agreements
            if names.is_own(name)
            if (gain := self.lead(names.form_name(name, True), name))
        }
        seen_percent = 100 * (1 - fmean(self._missed)) if self.is_blind else 100.0
        figures = self.agreements, tile_gains, self.objection_of, seen_percent
        return estimate(self.listings, self.large, *figures)
