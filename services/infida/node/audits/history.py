"""What one source's clients have got, and what audits and second looks have cost for it."""

import math
from collections import Counter, deque
from dataclasses import dataclass
from typing import NamedTuple

from infida.node import tuning
from infida.node.audits.agreement import MIN_SCORE, nearest_band
from infida.node.audits.names import form_name
from infida.node.exchange.answer import Answer
from infida_base import clock

RECENT_ANSWERS = 50


class Served(NamedTuple):
    """This says what gave one answer. The forms have the names of `names.py`."""

    node: str
    form: str
    first_form: str | None
    """This form has answered first, if the answer is from a second look."""


@dataclass(slots=True)
class Spending:
    """These are totals since the node started."""

    count: int = 0
    device_ms: float = 0.0
    sent_bytes: int = 0


class History:
    def __init__(self) -> None:
        self.recent: deque[Served] = deque(maxlen=RECENT_ANSWERS)
        self.requests = 0
        self.last_seen = clock.now()
        self.audits, self.second_looks = Spending(), Spending()
        self.changed_answers = self.added_boxes = self.dropped_boxes = 0
        """Second looks have changed so many answers, and these numbers of boxes in them."""
        self.min_score = MIN_SCORE
        """This is about the `min_score` of most of its requests."""
        self._min_scores: deque[float] = deque(maxlen=RECENT_ANSWERS // 2)
        self._fading_requests = 0.0

    def arrived(self, min_score: float) -> None:
        self._min_scores.append(band := nearest_band(min_score))
        # Clients that differ may share a source. Its figures must not swing between theirs.
        if band != self.min_score and self._min_scores.count(band) > 0.75 * len(self._min_scores):
            self.min_score = band
        now = clock.now()
        self._fading_requests, self.last_seen = self.demand(now) + 1, now
        self.requests += 1

    def demand(self, now: float) -> float:
        """Return about how many requests have come in the last minute."""
        return self._fading_requests * math.exp((self.last_seen - now) / tuning.RECENT_SECONDS)

    def answered(self, answer: Answer) -> None:
        if (revision := answer.revision) is None:
            self.recent.append(
                Served(answer.node, form_name(answer.variant, answer.tiles > 0), None)
            )
            return
        first = form_name(revision.first_variant, revision.first_had_tiles)
        self.recent.append(
            Served(answer.node, form_name(answer.variant, revision.had_tiles), first)
        )
        self.second_looks.count += 1
        self.second_looks.device_ms += answer.inference_ms
        self.second_looks.sent_bytes += answer.sent_bytes
        self.changed_answers += bool(revision.added or revision.dropped)
        self.added_boxes += revision.added
        self.dropped_boxes += revision.dropped

    def in_use(self) -> Served | None:
        """Return what has given most of the recent answers."""
        return next((served for served, _ in Counter(self.recent).most_common(1)), None)
