"""One camera's scene: which frames to infer, and what their detections mean."""

from collections.abc import Sequence

from infida.cameras.scene import boxes
from infida.cameras.scene.changes import Changes
from infida.cameras.scene.events import Event
from infida.cameras.scene.hiding import Look
from infida.cameras.scene.objects import Objects
from infida.cameras.scene.shapes import Layout, feet_of
from infida.cameras.scene.track import Track
from infida_models.vision.decoding import Pixels
from infida_models.vision.framing import Size
from infida_models.vision.results import Detection

_NEAR_THE_LIMIT = 0.1


class Scene:
    """For each frame call `needs_inference`, and then `inferred` or `skipped`."""

    def __init__(self, layout: Layout, min_score: float) -> None:
        self.objects = Objects(layout, min_score)
        self.detections: list[Detection] = []
        """The detections to show for the last frame."""
        self._min_score = min_score
        self._changes = Changes(layout)
        self._size = (0, 0)
        self._looks: dict[Track, Look] = {}

    def needs_inference(self, thumbnail: Pixels, size: Size, time_s: float) -> bool:
        """Return whether this frame should be sent to the node.

        `thumbnail` must show the layout's crop, in grey and at the size from `thumbnail_size`.
        """
        changed = self._changes.matter(thumbnail, time_s)
        return changed or size != self._size or self.objects.needs_a_look(time_s)

    def skipped(self, time_s: float) -> list[Event]:
        return self.objects.skipped(time_s)

    def inferred(self, detections: Sequence[Detection], size: Size, time_s: float) -> list[Event]:
        layout = self.objects.layout
        to_shares = (1 / size[0], 1 / size[1])
        kept = [each for each in detections if not layout.ignores(feet_of(each.box, size))]

        def may_be_hidden(track: Track) -> bool:
            if track not in self._looks or layout.ignores(feet_of(track.box, size)):
                return False
            return self._looks[track].may_hide(self._changes, boxes.scaled(track.box, *to_shares))

        events = self.objects.update(kept, size, time_s, may_be_hidden)
        new = self._changes.current
        self._looks = {track: self._looks.get(track, Look(new)) for track in self.objects.tracks}
        for track, look in self._looks.items():
            is_in_full_view = not track.misses and track.box == track.seen.box
            look.update(self._changes, boxes.scaled(track.box, *to_shares), is_in_full_view)
        found = [(boxes.scaled(each.box, *to_shares), each.score) for each in kept]
        doubtful = [box for box, score in found if abs(score - self._min_score) < _NEAR_THE_LIMIT]
        self._changes.inferred(time_s, [box for box, _ in found], doubtful)
        self.detections = [each for each in kept if each.score >= self._min_score]
        self._size = size
        return events

    def rearrange(self, layout: Layout) -> None:
        """Change the layout and keep the objects. If the layout differs, infer the next frame."""
        if layout != self.objects.layout:
            self._changes = Changes(layout)
            self._looks = {}
            self.objects.layout = layout

    def pause(self, until_s: float) -> list[Event]:
        """End the stays in zones, and infer the next frame whatever it shows."""
        self._size = (0, 0)
        return self.objects.settle(until_s)

    def clear(self) -> list[Event]:
        self._changes = Changes(self.objects.layout)
        self._looks = {}
        self.detections = []
        return self.objects.clear()
