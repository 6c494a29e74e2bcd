"""The options of a request that takes several runs: a very long frame, or one with tiles.

Such a request uses the same loaded models as any other, with more time. So it gets a copy of its
task's table with those times, and is routed by the same rule.

Pieces are needed, but tiles can be left out. So a request with tiles first chooses among the
options that can run them now. If there is none, it chooses again as a request without tiles.
"""

import math
from collections import Counter
from dataclasses import replace

from infida.node import tuning
from infida.node.execution.queues import longest_wait_ms
from infida.node.routing.options import Option, by_cost
from infida.node.routing.table import Table
from infida_models.vision.framing import USUAL_TILES, Size, views_of

OLD_NODE, BUSY, NO_TIME = "old node", "busy", "no time"
"""These are the values of an answer's `tiles_skipped`."""

# Tiles end well before a queue is full, so that they do not fill it.
_SHARE_OF_LONGEST_WAIT = 0.4


def with_pieces(table: Table, frame: Size) -> Table:
    """Return the table with each option's time for all the pieces of this frame."""
    options = [_with_runs(table, option, frame, tiles=False) for option in table.options]
    return replace(table, options=by_cost(options))


def with_tiles(table: Table, frame: Size) -> Table:
    """Return the table with only the options that can run tiles, and their time for that."""
    able = (option for option in table.options if table.details_of(option).tiles)
    return replace(table, options=by_cost([_with_runs(table, o, frame, tiles=True) for o in able]))


def with_tiles_where_possible(table: Table, frame: Size, now: float) -> Table:
    """Return the table in which each option has tiles if it can run them now."""
    options = [
        _with_runs(table, o, frame, tiles=table.details_of(o).tiles and _has_room(o, now))
        for o in table.options
    ]
    return replace(table, options=by_cost(options))


def with_room_for_tiles(options: list[Option], now: float) -> list[Option]:
    """Return the options whose queue is short, or else those at other nodes.

    An advert may be out of date, so another node decides for itself.
    """
    return [o for o in options if _has_room(o, now)] or [o for o in options if o.hop]


def has_full_link(options: list[Option]) -> bool:
    return any(option.link_wait_ms == math.inf for option in options)


def _has_room(option: Option, now: float) -> bool:
    most_ms = _SHARE_OF_LONGEST_WAIT * longest_wait_ms(option.one_run_ms)
    # An advert has the mean wait, which stays near the limit while a node skips some tiles.
    return option.wait_ms(now) <= (most_ms if option.lane else most_ms / 2)


def _with_runs(table: Table, option: Option, frame: Size, tiles: bool) -> Option:
    """The option may already have the time of its pieces. That is then replaced."""
    offer, batch = option.offer, table.details_of(option).batch
    variant = next((v for v in table.variants if v.name == offer.variant and v.input), None)
    if variant is None or table.is_emulated:
        tile_count = USUAL_TILES if tiles else 0
        by_shape = [1 + tile_count]
    else:
        views = views_of(frame, variant.framing, tiles)
        tile_count = sum(view.is_tile for view in views)
        by_shape = [*Counter(view.shape for view in views).values()]
    runs = sum(by_shape)
    if runs == option.runs:
        return option
    run_ms, view_ms = option.one_run_ms, option.work_ms / (option.runs - option.tiles)
    # Only views of one shape share a batch.
    total_ms = max(run_ms * sum(math.ceil(count / batch) for count in by_shape), runs * view_ms)
    added_ms = total_ms - offer.inference_ms
    return replace(
        option,
        cost_ms=option.cost_ms + added_ms,
        offer=offer._replace(inference_ms=total_ms),
        patience_seconds=option.patience_seconds + tuning.PATIENCE * added_ms / 1000,
        # Tiles give way when a queue grows. So they are no load that lowers its room for others.
        work_ms=view_ms * (runs - tile_count),
        runs=runs,
        tiles=tile_count,
        further_runs_ms=total_ms - run_ms,
    )
