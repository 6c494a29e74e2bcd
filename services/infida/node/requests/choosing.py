"""Choosing an option for one request. Nothing here changes the request's state or starts work."""

from infida.node import tuning
from infida.node.exchange.errors import RequestError
from infida.node.exchange.query import Head
from infida.node.execution.queues import Lane
from infida.node.requests.admission import Request
from infida.node.requests.context import RequestContext
from infida.node.requests.second_look import SecondLook
from infida.node.routing import views
from infida.node.routing.explaining import Explanation
from infida.node.routing.last_resorts import Failures
from infida.node.routing.options import Option, choose, count_asked
from infida.node.routing.table import Table
from infida.node.routing.usable import usable
from infida_base import chance, clock
from infida_models.vision.framing import Size, may_be_cut


class Choosing:
    """This is the half of `Dispatch` that chooses. A separate object would cost every request."""

    __slots__ = (
        "_asked_lanes", "_context", "_explanation", "_failures", "_frame", "_head", "_image",
        "_request", "_table", "_why_no_tiles",
    )  # fmt: skip
    _context: RequestContext
    _request: Request
    _head: Head
    _image: bytes
    _frame: Size
    _table: Table
    _failures: Failures
    _asked_lanes: list[Lane]
    _explanation: Explanation | None
    _why_no_tiles: str

    def _use(self, table: Table) -> None:
        self._table = views.with_pieces(table, self._frame) if may_be_cut(self._frame) else table

    def _first_choice(self, now: float) -> tuple[Option | None, list[Option]]:
        """Return the cheapest option with room, and all that the request may use without tiles."""
        table, query = self._table, self._head.query
        if query.tiles:
            if option := self._with_tiles(now):
                return option, []
        elif table.tiled and query.tiles is None and not query.in_flood:
            table = views.with_paying_tiles(table, self._frame, now)
            options = self._in_time(self._usable(table, table.options, now), now)
            return self._cheapest(table, options, now), [o for o in options if not o.tiles]
        options = self._usable(table, table.options, now)
        return self._cheapest(table, options, now), options

    def _second_choice(self, look: SecondLook, now: float) -> Option | None:
        """Return the option that gains most for a doubtful frame, if any gains."""
        table = self._table
        if look.head.query.tiles:
            table = views.with_tiles_where_possible(table, self._frame, now)
        elif table.tiled and look.head.query.tiles is None:
            table = views.with_paying_tiles(table, self._frame, now)
        better = look.better_options(table)
        options = usable(table, better, look.head, self._failures, now, self._priced)
        options = look.in_time(options, now)
        option, cost_ms = choose(options, now, look.doubt.rank, most_ms=0.0)
        # A second look is more work for a device that the first has already counted on.
        count_asked(options, cost_ms, [])
        return option

    def _with_tiles(self, now: float) -> Option | None:
        """Return the cheapest option that can run tiles now, or note why there is none."""
        if self._table.variants[0].kind != "detection":
            task = self._table.task.name
            raise RequestError(400, f"'{task}' classifies images, and tiles are for detectors")
        table, query = views.with_tiles(self._table, self._frame), self._head.query
        able = [option for option in table.options if option.offer.accuracy >= query.min_accuracy]
        with_room = [] if query.in_flood else views.with_room_for_tiles(able, now)
        options = self._usable(table, with_room, now)
        in_time = self._in_time(options, now)
        option = self._cheapest(table, in_time, now)
        if option is not None or not able:
            # A node above that leaves the tiles out says why, unless it is too old to know them.
            self._why_no_tiles = views.OLD_NODE
        elif in_time or not with_room or self._failures or views.has_full_link(options):
            self._why_no_tiles = views.BUSY
        else:
            self._why_no_tiles = views.NO_TIME
        return option

    def _in_time(self, options: list[Option], now: float) -> list[Option]:
        """Leave out the options whose tiles would not end before the deadline."""
        left_ms = self._left_ms(now) - tuning.SPARE_MS
        return [each for each in options if not each.tiles or each.expected_ms(now) < left_ms]

    def _left_ms(self, now: float) -> float:
        return (self._request.deadline - now) * 1000

    def _usable(self, table: Table, options: list[Option], now: float) -> list[Option]:
        head = self._head
        if head.query.via or head.query.has_needs or self._failures:
            # Only failed attempts use up the time. A request may wait for a model to load.
            spent_ms = (now - self._request.started) * 1000 if self._failures else 0.0
            return usable(table, options, head, self._failures, now, self._priced, spent_ms)
        if len(self._image) >= table.least_upload_bytes and not self._surely_stays(options, now):
            return self._priced(options)
        return options

    def _cheapest(self, table: Table, options: list[Option], now: float) -> Option | None:
        head, query, ticket = self._head, self._head.query, self._request.ticket
        draw = chance.draw() if ticket is None else ticket.draw
        if query.explain:
            self._explanation = Explanation(self._priced(table.options), head, draw, table.alpha)
        option, cost_ms = choose(options, now, draw, query.in_flood)
        count_asked(options, cost_ms, self._asked_lanes)
        if option is None and query.via:
            # A peer has already given this request its share of the room.
            option, _ = choose(options, now, 0.0, query.in_flood)
        return option

    def _surely_stays(self, options: list[Option], now: float) -> bool:
        """Return whether the image need not be priced, which could start a speed test."""
        return (
            bool(options)
            and options[0].is_free_here(now)
            and all(hop.speed_test.is_fresh(now) for hop in self._table.hops)
        )

    def _priced(self, options: list[Option]) -> list[Option]:
        """Return the options with the time that this image takes on their links."""
        if len(self._image) < self._table.least_upload_bytes:
            return options
        # Only the entry node shrinks, so that an image is never encoded again twice.
        may_shrink = self._head.query.shrink and not self._head.query.via
        left_ms = self._left_ms(clock.now())
        return self._context.tables.with_uploads(
            self._table, options, self._image, may_shrink, left_ms
        )
