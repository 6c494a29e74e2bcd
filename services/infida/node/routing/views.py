"""The options of a request that takes several runs: a very long frame, or one with tiles.

Such a request uses the same loaded models as any other, with more time. So it gets a copy of its
task's table with those times, and is routed by the same rule.

Pieces are needed, but tiles can be left out. So a request that asks for tiles first chooses among
the options that can run them now. If there is none, it chooses again as a request without tiles.
A request that does not say gets both forms of each model for which audits have found a gain.
"""

import math
from collections import defaultdict
from dataclasses import replace

from infida.node import tuning
from infida.node.execution.queues import longest_wait_ms
from infida.node.routing.forms import Views, weight_of_time
from infida.node.routing.options import Option, by_cost
from infida.node.routing.table import Table
from infida_models.vision.framing import Size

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


def with_paying_tiles(table: Table, frame: Size, now: float) -> Table:
    """Return the table with a second option for each model that gains from tiles and has room.

    Each option also pays for the delay that it causes beyond the quickest one at its node. If only
    tiles paid, a busy device would get a large model in their place, which takes even longer.
    """
    by_node = defaultdict[str, list[Option]](list)
    for option in table.options:
        by_node[option.offer.node].append(option)
    found = []
    for plains in by_node.values():
        times_ms = [option.offer.inference_ms for option in plains]
        least_ms, most_ms, options = min(times_ms), max(times_ms), [*plains]
        for plain in plains:
            if plain.offer.variant in table.tiled and table.details_of(plain).tiles:
                tiled = _with_runs(table, plain, frame, tiles=True)
                if tiled.offer.inference_ms <= most_ms or _has_room(plain, now):
                    options.append(tiled)
        for option in options:
            weight = weight_of_time(_busy_share(option, most_ms))
            delay_ms = (option.offer.inference_ms - least_ms) * (weight - 1)
            found.append(replace(option, cost_ms=option.cost_ms + delay_ms, delay_ms=delay_ms))
    return replace(table, options=by_cost(found))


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


def _busy_share(option: Option, longest_run_ms: float) -> float:
    if option.lane is not None:
        return option.lane.busy
    # An advert's load leaves tiles out. This is the share that its wait shows, in an M/D/1 queue.
    wait_ms, run_ms = option.offer.wait_ms, max(option.offer.inference_ms, longest_run_ms)
    return 2 * wait_ms / (run_ms + 2 * wait_ms) if wait_ms else 0.0


def _with_runs(table: Table, option: Option, frame: Size, tiles: bool) -> Option:
    """The option may already have the time of its pieces. That is then replaced."""
    offer = option.offer
    views = Views.of(table.real_variant(offer.variant), frame, tiles)
    if views.runs == option.runs:
        return option
    run_ms, view_ms = option.one_run_ms, option.work_ms / (option.runs - option.tiles)
    total_ms = views.time_ms(run_ms, view_ms, table.details_of(option).batch)
    added_ms = total_ms - offer.inference_ms
    accuracy = option.site_accuracy
    if views.tiles:
        accuracy = table.tiled.get(offer.variant, accuracy)
    # The cost of a last choice is a floor, which tiles must not lower.
    gain_ms = 0.0 if option.last_choice else table.alpha * (accuracy - option.site_accuracy)
    return replace(
        option,
        cost_ms=option.cost_ms + added_ms - gain_ms,
        offer=offer._replace(inference_ms=total_ms),
        site_accuracy=accuracy,
        patience_seconds=option.patience_seconds + tuning.PATIENCE * added_ms / 1000,
        # Tiles give way when a queue grows. So they are no load that lowers its room for others.
        work_ms=view_ms * (views.runs - views.tiles),
        runs=views.runs,
        tiles=views.tiles,
        further_runs_ms=total_ms - run_ms,
    )
