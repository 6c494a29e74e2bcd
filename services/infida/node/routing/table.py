"""Each task's table of options. It is made when a model or an advert changes, not for a request."""

import math
from dataclasses import dataclass, field, replace
from itertools import chain

from infida.network import Model, Network
from infida.network.schema import TaskSpec
from infida.network.trials import written_name
from infida.node import tuning
from infida.node.exchange.answer import Answer
from infida.node.exchange.errors import unknown_task
from infida.node.execution.pool import Offered, Pool
from infida.node.execution.queues import Lane, longest_wait_ms
from infida.node.execution.slowdown import Slowdown
from infida.node.peers.adverts import Reachable
from infida.node.peers.peer import Peer
from infida.node.peers.upstream import Upstream
from infida.node.peers.wire import Details, InputSize
from infida.node.routing.health import Health
from infida.node.routing.options import Option, by_cost
from infida.node.routing.shrinker import Shrinker
from infida.node.routing.transfer import Transfer
from infida.placement.messages import Accuracies
from infida.placement.routing import Offer, refusal_cost_ms
from infida_base import clock
from infida_models.catalog import Variant

# A task keeps a table for each node's accuracies, and this many more for the nodes' sources.
_SPARE_TABLES = 128


@dataclass(slots=True, eq=False)
class Table:
    task: TaskSpec
    holder: str
    """This is the task under whose name its models are loaded."""
    alpha: float
    options: list[Option]
    local: dict[str, Offered]
    """This has the task's models that are loaded here, by variant."""
    hops: list[Peer]
    """These are the next hops, with the preferred one first."""
    siblings: list[Peer]
    repository: Offer | None
    """This is the preferred repository's model, or the last known one if none is in reach."""
    least_upload_bytes: float
    """From this size on, the links' rates count in the choice."""
    peer_names: frozenset[str]
    audited: dict[str, float]
    """These accuracies, by variant, take the place of the catalog's in the table's costs."""
    variants: tuple[Variant, ...] = ()
    """These are the task's variants in the network from which the table was made."""
    is_emulated: bool = False
    tiled: dict[str, float] = field(default_factory=dict)
    """These are the audited accuracies with tiles, of the variants that gain from them."""
    for_sources: dict[tuple[Accuracies, Accuracies], "Table"] = field(default_factory=dict)

    def site_accuracy_of(self, model: Offer | Model | Answer) -> float:
        return self.audited.get(model.variant, model.accuracy)

    def accuracy_of_answer(self, answer: Answer) -> float:
        plain = self.site_accuracy_of(answer)
        return self.tiled.get(answer.variant, plain) if answer.tiles else plain

    def real_variant(self, name: str) -> Variant | None:
        """Return the variant, or None if it is emulated or only another node's file has it."""
        return (
            None if self.is_emulated else next((v for v in self.variants if v.name == name), None)
        )

    def details_of(self, option: Option) -> Details:
        offer = option.offer
        if option.hop is not None:
            return option.hop.details_of(self.task.name, offer)
        return Details(offer.node, offer.variant, self.local[offer.variant].item.model.batch)

    def inaccuracy_ms(self, model: Offer | Model) -> float:
        return self.alpha * (100.0 - self.site_accuracy_of(model))

    @property
    def repository_cost_ms(self) -> float | None:
        return self.repository.cost_ms(self.alpha) if self.repository else None

    def cost_above_ms(self) -> float:
        """Return the repository's cost for placement, with the usual time on the links."""
        if self.repository is None:
            return refusal_cost_ms(self.alpha)
        hop, node = next(iter(self.hops), None), self.repository.node
        links_ms = hop.link.placement_ms + hop.uplink_to(node).placement_ms if hop else 0.0
        return self.repository.latency_ms + self.inaccuracy_ms(self.repository) + links_ms

    def elsewhere(self) -> list[Option]:
        """Return the options on other nodes that are not being avoided."""
        return [each for each in self.options if each.hop and not each.health.avoided]


class Tables(dict[str | None, Table]):
    """The tables by task, where None stands for the first task.

    Looking up an unknown task raises RequestError.
    """

    def __init__(
        self, network: Network, name: str, slowdown: Slowdown, pool: Pool, upstream: Upstream
    ) -> None:
        self.network, self.name, self.pool, self.upstream = network, name, pool, upstream
        self._slowdown, self.shrinker = slowdown, Shrinker()
        self._previous: dict[str, Table] = {}
        self._unknown: dict[tuple[str, str], tuple[str, Health]] = {}
        """By task and peer, this has its run, and the health of asking it without an offer."""

    def adopt(self, network: Network) -> None:
        """Make all tables anew for this network. The options of its tasks keep their health."""
        before, self.network = self.network, network
        self.clear()
        self._previous = {
            name: table
            for name, table in self._previous.items()
            if name in network.tasks
            and network.tasks[name].models == before.tasks[name].models
            and network.repositories[name] == before.repositories[name]
        }
        self._unknown = {
            (task, peer): known
            for (task, peer), known in self._unknown.items()
            if task in network.tasks and peer in network.nodes
        }

    def __missing__(self, key: str | None) -> Table:
        if not key:
            table = self[key] = self[self.network.spec.tasks[0].name]
        elif (task := self.network.tasks.get(key)) is not None:
            table = self[key] = self._previous[key] = self._make(task, self._previous.get(key))
        elif written_name(key) in self.network.tasks:
            # The trial has ended while this request was on its way.
            table = self[written_name(key)]
        else:
            raise unknown_task(key, self.network.written_tasks)
        return table

    def at_site(self, task: str | None, audited: Accuracies, tiled: Accuracies = ()) -> Table:
        """Return the task's table, with the costs that the audits of one source give."""
        usual = self[task]
        if not audited:
            return usual
        if (table := usual.for_sources.get((audited, tiled))) is None:
            if len(usual.for_sources) > _SPARE_TABLES + len(self.network.nodes):
                usual.for_sources.clear()
            table = usual.for_sources[audited, tiled] = self._make(usual.task, usual, audited)
            table.tiled = dict(tiled)
        return table

    def for_placement(self, task: str) -> Table:
        """Return the table that says what a task's models cost above, whichever sharer is named."""
        return self[self.network.representatives[task]]

    def forget(self, task: str) -> None:
        self.pop(task, None)
        self.pop(None, None)

    def has_options(self, task: str) -> bool:
        """Return whether the task has any option.

        This mostly needs no new table, since nodes check their health often, for all their tasks.
        """
        old = self._previous.get(task)
        is_same_task = old is not None and old.task is self.network.tasks.get(task)
        if old and is_same_task and not old.task.stay_at_site:
            for hop in old.hops:
                if hop.up and not hop.draining and self.upstream.offers(hop, task):
                    return True
        return bool(self[task].options)

    def reachable(self, task: str) -> Reachable:
        """Return what this node tells the nodes below it."""
        table = self[task]
        # A hop may get no request to retry an option with, unless the nodes below know of it.
        now = clock.now()
        options = [o for o in table.options if not o.health.avoided or o.health.allows(now)]
        options = options or table.options
        own = {name: held.item.variant for name, held in table.local.items()}
        inputs = {
            n: s for p in table.siblings + table.hops for n, s in self._inputs(task, p).items()
        }
        inputs |= {name: InputSize.of(variant) for name, variant in own.items() if variant.input}
        offers = [*dict.fromkeys(option.offer for option in options)]
        details = dict.fromkeys(map(table.details_of, options))
        unusual = [each for each in details if each.batch > 1 or not each.tiles]
        return Reachable(offers, {} if self.network.emulated else inputs, unusual)

    def avoided(self) -> list[tuple[str, Option]]:
        """Return the options that keep timing out, each with its task."""
        tasks = self.tasks_that_avoid()
        return [(task, o) for task in tasks for o in self[task].options if o.health.avoided]

    def tasks_that_avoid(self) -> list[str]:
        """Return the tasks that avoid an option. Their adverts change as retries become due."""
        tables = self._previous.items()
        return [task for task, table in tables if any(o.health.avoided for o in table.options)]

    def forgive(self, now: float) -> list[str]:
        """Stop avoiding the options that no request wants to retry. Return their tasks."""
        tables = self._previous.items()
        return [task for task, table in tables for o in table.options if o.health.forgive(now)]

    def unknown(self, task: str, peer: Peer) -> Option:
        """Return the option of asking a peer that has offered nothing suitable."""
        run, health = self._unknown.get((task, peer.name), (None, None))
        if health is None or run != peer.run:
            health = Health()
            self._unknown[task, peer.name] = peer.run, health
        offer = Offer(peer.name, "", 100.0, peer.rtt_ms, 0.0)
        return Option(0.0, offer, offer.accuracy, health, _patience_seconds(offer, 1), hop=peer)

    def with_uploads(
        self, table: Table, options: list[Option], image: bytes, may_shrink: bool, left_ms: float
    ) -> list[Option]:
        """Return the options with this image's time on the links. A full link costs infinity."""
        task, transfers, priced = table.task, dict[tuple[Peer, bool], Transfer](), []
        goes_first = task.priority > self.network.lowest_priority
        for option in options:
            hop, tiles = option.hop, option.tiles > 0
            if hop and hop not in table.siblings and len(image) >= hop.least_upload_bytes:
                if (transfer := transfers.get((hop, tiles))) is None:
                    inputs = self._inputs(task.name, hop) if may_shrink and task.shrink else {}
                    transfer = Transfer(hop, task, image, self.shrinker, inputs.values(), tiles)
                    transfers[hop, tiles] = transfer
                upload_ms, wait_ms = transfer.times_ms(option.offer.node, left_ms, goes_first)
                option = replace(
                    option,
                    cost_ms=option.cost_ms + upload_ms + wait_ms,
                    patience_seconds=option.patience_seconds + (upload_ms + wait_ms) / 500,
                    transfer=transfer,
                    upload_ms=upload_ms,
                    link_wait_ms=wait_ms,
                )
            priced.append(option)
        return by_cost(priced)

    def _make(self, task: TaskSpec, previous: Table | None, audited: Accuracies = ()) -> Table:
        network, upstream, accuracies = self.network, self.upstream, dict(audited)
        holder, alpha = network.holders[task.name], network.alpha_of(task.name)
        # An option that has left the table starts afresh when it returns.
        # The variants in one queue here share their health, since they wait for the same device.
        healths = {
            o.lane or (o.hop, *o.offer[:2]): o.health
            for o in (previous.options if previous else ())
        }

        def option(offer: Offer, lane: Lane | None, hop: Peer | None, equals: list[Peer]) -> Option:
            key = lane or (hop, *offer[:2])
            if (health := healths.get(key)) is None:
                health = healths[key] = self._new_health(task.name, offer, hop, previous)
            patience = _patience_seconds(offer, 2 if hop and hop.name != offer.node else 1)
            accuracy = accuracies.get(offer.variant, offer.accuracy)
            cost_ms = offer.latency_ms + alpha * (100.0 - accuracy) + offer.lag_ms
            equals = equals if len(equals) > 1 else []
            return Option(cost_ms, offer, accuracy, health, patience, lane, hop, equals)

        local, options = self.pool.offered_for(holder), []
        for variant, held in local.items():
            item, lane, factor = held.item, held.queue.lane(task), self._slowdown.of(variant)
            timing = 0.0, item.model.inference_ms * factor, *lane.advertised
            offer = Offer(self.name, variant, item.model.accuracy, *timing, item.pinned)
            options.append(option(offer, lane, None, []))
            options[-1].work_ms = factor * 1000 / item.model.capacity_rps
        # A sibling with another file may not know that the task's images must stay.
        siblings = [p for p in upstream.live_siblings() if p.agrees or not task.stay_at_site]
        for peer in siblings:
            own = [offer for offer in peer.offers.get(task.name, ()) if offer.node == peer.name]
            options += [option(peer.seen_from_here(o), None, peer, siblings) for o in own]

        groups, least_ms = upstream.next_hops(task.name), 0.0
        if task.stay_at_site:
            groups = [kept for group in groups if (kept := [p for p in group if p in siblings])]
        hops: list[Peer] = []
        for group in groups:
            group = [hop for hop in group if hop not in hops]
            hops += group
            rows = [
                option(hop.seen_from_here(offer), None, hop, group)
                for hop in group
                if hop not in siblings
                for offer in upstream.offers(hop, task.name)
            ]
            for row in rows:
                if row.cost_ms < least_ms:
                    row.cost_ms, row.last_choice = least_ms, "a later repository"
            preferred = [r.cost_ms for r in rows if r.offer.pinned and not r.health.avoided]
            if preferred:
                least_ms = min(preferred) + tuning.STANDBY_MS
            options += rows
        if task.escalate:
            _nearest_first(options, alpha)
        pinned = {each.offer.node: each.offer for each in reversed(options) if each.offer.pinned}
        in_order = map(pinned.get, (self.name, *network.repositories[task.name], *pinned))
        repository = next(filter(None, in_order), previous.repository if previous else None)
        least_bytes = min((hop.least_upload_bytes for hop in hops), default=math.inf)
        parts = by_cost(options), local, hops, siblings, repository, least_bytes
        names = frozenset(peer.name for peer in hops + siblings)
        variants = network.variants(task.name)
        return Table(task, holder, alpha, *parts, names, accuracies, variants, network.emulated)

    def _new_health(
        self, task: str, offer: Offer, hop: Peer | None, previous: Table | None
    ) -> Health:
        if hop is None or previous is None:
            return Health()
        if offer.pinned:
            # The repository is back, so it may be asked to load a model again.
            self._unknown.pop((task, hop.name), None)
        others = [option.health for option in previous.options if option.hop is hop]
        return Health.beside(others, clock.now())

    def _inputs(self, task: str, hop: Peer) -> dict[str, InputSize]:
        """Return the input size of each real variant that a request may reach through `hop`."""
        # Older nodes advertise no inputs, so those come from our own catalog.
        variants = () if self.network.emulated else self.network.variants(task)
        known = {v.name: InputSize.of(v) for v in variants if v.input}
        advertised = hop.inputs.get(task, {})
        known |= advertised
        names = {*chain(advertised, (offer.variant for offer in hop.offers.get(task, ())))}
        # Without one model's input, no size is known to be enough.
        return {name: known[name] for name in sorted(names)} if names <= known.keys() else {}


def _patience_seconds(offer: Offer, queues: int) -> float:
    """Return the time after which an attempt is overdue.

    A hop that forwards needs the time to notice a silence itself, and so counts as a queue.
    """
    expected_ms = offer.latency_ms + offer.lag_ms + offer.wait_ms
    return (tuning.PATIENCE * expected_ms + queues * longest_wait_ms(offer.inference_ms)) / 1000


def _nearest_first(options: list[Option], alpha: float) -> None:
    """Raise the cost of each option that is more accurate than the nearest one.

    Such a model can still get the frame in a second look, so its lead does not count now.
    """
    nearest = min(options, key=lambda each: (each.offer.rtt_ms, -each.site_accuracy), default=None)
    for option in options:
        if nearest and (lead := option.site_accuracy - nearest.site_accuracy) > 0:
            option.cost_ms += alpha * lead + nearest.offer.inference_ms
            option.last_choice = "kept for doubtful frames"
