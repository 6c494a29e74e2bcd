"""Sending control messages up the path and replies down, in one batch for each neighbour."""

import asyncio
from collections import defaultdict
from dataclasses import replace

from pydantic import ValidationError

from infida.node.peers.peer import Peer
from infida.node.peers.wire import MAX_HOPS, PROBE_BATCH, REPLIES, ProbeBatch
from infida.node.planning.accuracies import cost_above_ms, sources_of
from infida.node.routing.table import Tables
from infida.placement import Policy, Probe, Reply
from infida_base import clock

# Each hop times out before the one below it, so the replies that it did get still arrive.
_TIMEOUT_SHARE_PASSED_ON = 0.85


async def relay(batch: ProbeBatch, policy: Policy, tables: Tables) -> list[Reply | None]:
    """Take each probe through this node and beyond. None stands for a reply that was lost."""
    holders = policy.site.holders
    if not any(probe.task in holders for probe in batch.probes):
        return await _relay(batch, policy, tables)
    # An older node keeps apart the tasks that share models here, so add them up.
    kinds = [(holders.get(probe.task, probe.task), probe.entry) for probe in batch.probes]
    merged: dict[tuple[str, str], Probe] = {}
    for kind, probe in zip(kinds, batch.probes, strict=True):
        rps = probe.demand_rps + (merged[kind].demand_rps if kind in merged else 0)
        merged[kind] = replace(merged.get(kind, probe), task=kind[0], demand_rps=rps)
    replies = await _relay(replace(batch, probes=[*merged.values()]), policy, tables)
    by_kind = dict(zip(merged, replies, strict=True))
    return [by_kind[kind] for kind in kinds]


def _next_stop(tables: Tables, task: str, passed: tuple[str, ...]) -> Peer | None:
    """Return the peer that gets the task's probe next, if there is one.

    A probe passes every node of a site, so that each sees the demand and the others' models. It
    leaves the site only if some of its requests may do so.
    """
    task = tables.network.representatives[task]
    upstream, skipped = tables.upstream, {*passed, *tables.network.repositories[task]}
    siblings = (peer for peer in upstream.live_siblings() if peer.name not in skipped)
    hops = (hop for group in upstream.next_hops(task) for hop in group if hop.name not in passed)
    if tables.network.tasks[task].stay_at_site:
        hops = (hop for hop in hops if hop in upstream.siblings)
    return next(siblings, None) or next(hops, None)


async def _relay(batch: ProbeBatch, policy: Policy, tables: Tables) -> list[Reply | None]:
    replies: list[Reply | None] = [None] * len(batch.probes)
    climbed: list[int] = []
    onward: dict[Peer, dict[int, Probe]] = defaultdict(dict)
    for position, probe in enumerate(batch.probes):
        if probe.task not in tables.network.tasks or probe.entry not in tables.network.nodes:
            continue
        table = tables.for_placement(probe.task)
        last_cost_ms = probe.rtt_ms + cost_above_ms(table, sources_of(probe))
        if probe.task in policy.site.pinned:
            replies[position] = policy.turn(probe, last_cost_ms)
            continue
        climbed.append(position)
        step, hop = policy.climb(probe), _next_stop(tables, probe.task, batch.passed)
        if isinstance(step, Reply):
            replies[position] = step
        elif hop is None or batch.hops >= MAX_HOPS:
            replies[position] = policy.turn(step, last_cost_ms)
        else:
            onward[hop][position] = step.at(probe.rtt_ms + hop.rtt_ms + hop.link.placement_ms)

    async def ask(hop: Peer, probes: dict[int, Probe]) -> None:
        sideways = hop in tables.upstream.siblings
        onward = ProbeBatch(
            [*probes.values()],
            batch.seconds * _TIMEOUT_SHARE_PASSED_ON ** (0.1 if sideways else 1),
            batch.hops if sideways else batch.hops + 1,
            (*batch.passed, policy.site.name),
        )
        message = hop.http.message(b"POST", b"/peer/probes", PROBE_BATCH.dump_json(onward))
        # This message takes a connection, and a request should not wait for a new one.
        asyncio.get_running_loop().call_soon(hop.http.open_spare)
        try:
            # The message may have to wait behind uploads.
            async with asyncio.timeout(batch.seconds + hop.link.wait_ms(clock.now()) / 1000):
                _, body = await hop.request(message)
            for position, reply in zip(probes, REPLIES.validate_json(body), strict=False):
                replies[position] = reply
        except (TimeoutError, ValidationError):
            pass

    await asyncio.gather(*(ask(hop, probes) for hop, probes in onward.items()))
    limited = policy.usage.limited
    for position in climbed:
        if (reply := replies[position]) is not None:
            probe = batch.probes[position]
            if probe.task in limited:
                share = policy.usage.upstream_shares[probe.task]
                reply = replace(reply, repository_rps=share * probe.demand_rps)
            replies[position] = policy.descend(probe, reply)
    return replies
