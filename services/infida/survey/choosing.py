"""What a network would choose for a source by the one cost, and what that would take."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import NamedTuple

from infida.cameras.detector import as_jpeg
from infida.node import tuning
from infida.node.audits.advice import GOOD_PERCENT
from infida.node.audits.agreement import BANDS, DOUBTED, MIN_SCORE
from infida.node.audits.sampling import SETTLED_SHARE
from infida.survey.findings import Findings, Option
from infida.survey.footage import Footage
from infida.survey.watching import Rhythm
from infida_models.catalog import Input
from infida_models.evaluation.footage import spread
from infida_models.vision.decoding import decode
from infida_models.vision.framing import USUAL_TILES, shrunk_size
from infida_models.vision.resizing import resize
from infida_models.vision.shrinking import shrink

ALPHAS = (1, 3, 10, 30, 100, 300)
AUDIT = 0.01
_SECONDS_A_MONTH = 30 * 86_400
_WEIGHED_IMAGES = 6
# A lower min_score is advised only if the usual one loses the first number of points. It then wins
# back all but the second.
_MOST_LOST_POINTS, _LOST_POINTS = 25, 10


@dataclass(frozen=True)
class Assumed:
    """This is the network that the figures are for: one shop, and a cloud behind it."""

    alpha: float
    memory_mb: float
    rtt_ms: float
    mbit_s: float
    cloud_speed: float
    """The cloud's device is this many times as fast as one core here."""


class Choice(NamedTuple):
    option: Option
    is_sent_up: bool
    time_ms: float

    def cost_ms(self, alpha: float) -> float:
        return self.time_ms + alpha * (100 - (self.option.accuracy or 0))

    def __str__(self) -> str:
        return f"{self.option} at the {'cloud' if self.is_sent_up else 'shop'}"


class Bill(NamedTuple):
    """This is what one camera takes of the uplink and the cloud, with its settled audits."""

    gb_a_month: float
    cloud_share: float


class Chooser:
    def __init__(
        self, findings: Findings, footage: Footage, assumed: Assumed, tiles: bool | None
    ) -> None:
        """`tiles` is what the cameras file says."""
        self._findings, self._footage = findings, footage
        self._assumed, self._tiles = assumed, tiles
        self._upload_bytes: dict[tuple[Input, bool], float] = {}

    def choose(self, options: Sequence[Option], alpha: float) -> Choice | None:
        return min(self._choices(options), key=lambda each: each.cost_ms(alpha), default=None)

    def recommend(self, options: Sequence[Option]) -> tuple[float, Choice] | None:
        """Return the usual alpha and its choice, or a higher one if good answers need that."""
        usual = self._assumed.alpha
        alphas = [usual, *(alpha for alpha in ALPHAS if alpha > usual)]
        made = [(alpha, choice) for alpha in alphas if (choice := self.choose(options, alpha))]
        return next((pair for pair in made if is_good(pair[1].option)), made[0] if made else None)

    def min_score(self) -> float:
        """Return the usual `min_score`, unless the best choice needs a lower one."""
        findings = self._findings
        if (best := self.recommend(findings.options(MIN_SCORE))) is None:
            return DOUBTED

        def percent_from(min_score: float) -> float:
            findings.evidence.follow_min_score(min_score)
            found = findings.evidence.agreement_of(best[1].option.form)
            return found.percent if found else 0.0

        with_all = percent_from(MIN_SCORE)
        if percent_from(DOUBTED) > with_all - _MOST_LOST_POINTS:
            return DOUBTED
        lower = (score for score in BANDS if score < DOUBTED)
        return next(score for score in lower if percent_from(score) > with_all - _LOST_POINTS)

    def bill(self, choice: Choice, rhythm: Rhythm) -> Bill:
        option, large, rate = choice.option, self._findings.large, rhythm.requests_a_second
        audited = AUDIT * SETTLED_SHARE
        sent_bytes = audited * self._bytes(option, tiles=True)
        cloud_ms = audited * large.profile.inference_ms * (2 + USUAL_TILES)
        if choice.is_sent_up:
            sent_bytes += self._bytes(option, option.tiles > 0)
            cloud_ms += option.run_ms
        gigabytes = rate * sent_bytes * _SECONDS_A_MONTH / 1e9
        return Bill(gigabytes, rate * cloud_ms / self._assumed.cloud_speed / 1000)

    def _choices(self, options: Sequence[Option]) -> list[Choice]:
        assumed, found = self._assumed, []
        for option in options:
            if self._tiles and option.tiles and option.agreement and option.accuracy is None:
                option = option._replace(accuracy=option.agreement.percent)
            if option.accuracy is None or self._tiles not in (None, option.tiles > 0):
                continue
            if option.model.profile.memory_mb <= assumed.memory_mb:
                found.append(Choice(option, False, option.run_ms))
            way_ms = assumed.rtt_ms + self._link_ms(self._bytes(option, option.tiles > 0))
            found.append(Choice(option, True, way_ms + option.run_ms / assumed.cloud_speed))
        return found

    def _link_ms(self, size: float) -> float:
        return size * 8 / self._assumed.mbit_s / 1000

    def _bytes(self, option: Option, tiles: bool) -> float:
        """Return a frame's size on the uplink, for a task with this model and the large one."""
        key = option.model.variant.framing, tiles
        if key not in self._upload_bytes:
            inputs = [key[0], self._findings.large.variant.framing]
            images = spread(self._footage.images, _WEIGHED_IMAGES)
            self._upload_bytes[key] = fmean(self._sent(image, inputs, tiles) for image in images)
        return self._upload_bytes[key]

    def _sent(self, image: bytes, inputs: list[Input], tiles: bool) -> int:
        if self._footage.stretch is not None:
            picture = decode(image)
            size = shrunk_size(picture.size, inputs, tiles)
            image = as_jpeg(resize(picture, size, size))
        # A node shrinks an image again only if that clearly saves time on this link.
        small = len(shrink(image, inputs, tiles).body)
        saved_ms = self._link_ms(len(image) - small)
        pays = (
            saved_ms > tuning.LEAST_SHRINKING_GAIN_MS
            and len(image) > tuning.LEAST_SHRINKAGE * small
        )
        return small if pays else len(image)


def is_good(option: Option) -> bool:
    return option.agreement is not None and option.agreement.percent >= GOOD_PERCENT
