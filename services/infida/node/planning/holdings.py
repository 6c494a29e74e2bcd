"""Packing all claims into the node's memory, and having the pool hold the result.

This is the only way into memory. The policy's decision is one more set of claims, and the reason
that the log gives for a load is that of the most important claim that the model meets.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from infida.network import Model, Network, Site
from infida.node.execution.pool import Loadable, Pool
from infida.node.planning.claims import Claims
from infida.placement import Decision, Policy
from infida.placement.claims import Claim, Rank, pack
from infida.placement.policy import Copies
from infida.placement.registry import checked_copies

_EDITED = "the network or its models changed"
_ALWAYS_COUNTED = (Rank.SOURCE, Rank.AUDIT)


class Verdict(NamedTuple):
    """A policy's decision, with what the log needs to explain it."""

    decision: Decision
    reason: str = _EDITED
    """This explains a decision that no slot has led to."""
    slot: int | None = None
    policy: str = ""
    rates_rps: Mapping[str, float] = {}
    limited: frozenset[str] = frozenset()
    """These are the holders whose requests the other nodes could not all take."""

    def explain(self, model: Model, is_load: bool) -> str:
        if self.slot is None:
            return self.reason
        text = f"{self.policy} {'chose' if is_load else 'dropped'} it in slot {self.slot}"
        if rps := self.rates_rps.get(model.task):
            text += f", with {rps:,.1f} rps for the task here"
        elif not is_load:
            text += ", with no requests for the task here"
        if is_load and model.task in self.limited:
            return f"{text}, because other nodes cannot take all its requests"
        if is_load and not rps:
            return f"{text}, for the task's needs, or its earlier or downstream demand"
        return text


def loadables(network: Network, site: Site) -> dict[Model, Loadable]:
    """Return what the pool needs to load each of the site's models."""
    variants = {(task, v.name): v for task in network.sharers for v in network.variants(task)}
    return {
        model: Loadable(
            model, variants[model.task, model.variant], model is site.pinned.get(model.task)
        )
        for model in (*site.pinned.values(), *site.models, *site.spare)
    }


class Holdings:
    site: Site
    _verdict: Verdict

    def __init__(self, pool: Pool, claims: Claims) -> None:
        self._pool, self._claims = pool, claims
        self._items: dict[Model, Loadable] = {}
        self._budget_mb = math.inf
        self._held_for: dict[Loadable, Claim] = {}
        self._evicted_for: dict[Loadable, str] = {}
        self._last_chosen: set[tuple[str, str]] = set()
        self._dropped: set[tuple[str, str]] = set()
        """The policy had chosen these models, and its last decision has left them out."""

    @property
    def decision(self) -> Decision:
        return self._verdict.decision

    def adopt(
        self,
        network: Network,
        site: Site,
        items: dict[Model, Loadable],
        successors: Mapping[str, str],
    ) -> None:
        """Change to a new site. A model that an edit has only renamed stays loaded."""
        budget_mb = network.nodes[site.name].memory_mb
        self.site, self._items = site, items
        self._budget_mb = math.inf if budget_mb is None else budget_mb
        renamed = self._renamed(successors)
        self._pool.rename(renamed, network)
        self._held_for = {renamed.get(item, item): claim for item, claim in self._held_for.items()}

    def decide(self, verdict: Verdict) -> None:
        """Take a decision for the next `apply`. Raise InputError if it does not fit the site."""
        checked = Decision(checked_copies(self.site, verdict.decision), verdict.decision.fractional)
        self._verdict = verdict._replace(decision=checked)

    def apply(self, policy: Policy, fills_in: bool) -> None:
        """Pack the claims with the last decision, and have the pool hold that.

        With `fills_in`, all claims count. Otherwise the policy alone decides on its own models.
        """
        chosen = [*self._chosen()]
        names = {(claim.task, claim.variants[0]) for claim in chosen}

        def counts(claim: Claim) -> bool:
            if fills_in or claim.rank in _ALWAYS_COUNTED or not self.is_for_policy(claim):
                return True
            # The policy was given this claim. Where it has met it, that is the model's true reason.
            was_given = policy.plans_for_refusals and claim.is_binding
            return was_given and claim.is_met_by(self.site, names)

        claims: list[Claim] = []
        left_to_policy: list[Claim] = []
        for claim in self._claims.all(self._verdict.rates_rps, fills_in):
            (claims if counts(claim) else left_to_policy).append(claim)
        packing = pack(self.site, [*claims, *chosen], self._budget_mb, self.loaded())
        wanted = {self._items[model]: copies for model, copies in packing.copies.items()}
        self._dropped, self._last_chosen = self._last_chosen - names, names
        self._note_evictions(wanted, packing.refused, left_to_policy)
        self._held_for = {self._items[model]: claim for model, claim in packing.claim_of.items()}
        self._pool.hold(wanted, self._budget_mb, self._reason)

    def loaded(self) -> set[Model]:
        """Return the models that are loaded or on their way."""
        return {item.model for item in (*self._pool.offered, *self._pool.wanted)}

    def is_for_policy(self, claim: Claim) -> bool:
        """Return whether the claim is on models that the policy decides on."""
        return self.site.holders.get(claim.task, claim.task) in self.site.by_task

    def lacking(self, claims: list[Claim]) -> list[Claim]:
        """Return the claims for which no model is held or on its way."""
        if not claims:
            return []
        names = {(item.model.task, item.model.variant) for item in self._pool.wanted}
        return [claim for claim in claims if not claim.is_met_by(self.site, names)]

    def held(self) -> Copies:
        held = np.zeros_like(self.site.max_copies)
        for item, offered in self._pool.offered.items():
            if item.model.task in self.site.by_task and self._items.get(item.model) == item:
                held[self.site.position(item.model)] = len(offered.copies)
        return held

    def failed(self) -> list[int]:
        """Return the positions of the models that have lately failed to load."""
        models = (item.model for item in self._pool.failed_lately() if item.model in self._items)
        return [self.site.position(model) for model in models if model.task in self.site.by_task]

    def fitting(self, holder: str) -> list[Model]:
        """Return the holder's models that this node could hold, with the most accurate first."""
        models = [
            model
            for model, item in self._items.items()
            if model.task == holder and (item.pinned or model.memory_mb <= self.site.budget_mb)
        ]
        return sorted(models, key=lambda model: (-model.accuracy, model.inference_ms))

    def _chosen(self) -> Iterator[Claim]:
        """Yield one claim for each copy that the policy has chosen."""
        copies = self.decision.copies
        for position in np.flatnonzero(copies).tolist():
            model = self.site.models[position]
            reason = self._verdict.explain(model, is_load=True)
            for count in range(1, copies.item(position) + 1):
                yield Claim(model.task, (model.variant,), Rank.POLICY, reason, count)

    def _renamed(self, successors: Mapping[str, str]) -> dict[Loadable, Loadable]:
        """Return the new item for each loaded one that differs only in its holder or its limit."""
        by_name = {(model.task, model.variant): item for model, item in self._items.items()}
        loaded = dict.fromkeys([*self._pool.offered, *self._pool.wanted])
        taken = {item for item in loaded if self._items.get(item.model) == item}
        renamed = {}
        for item in (each for each in loaded if each not in taken):
            model = item.model
            new = by_name.get((successors.get(model.task, ""), model.variant))
            if new is not None and new not in taken and new not in loaded:
                model = replace(model, task=new.model.task, max_copies=new.model.max_copies)
                if replace(item, model=model) == new:
                    renamed[item] = new
                    taken.add(new)
        return renamed

    def _note_evictions(
        self, wanted: Mapping[Loadable, int], refused: list[Claim], left_to_policy: list[Claim]
    ) -> None:
        """Keep the reasons now, since the pool may unload a model only after later plans."""
        before = self._pool.wanted
        self._evicted_for = {
            item: reason
            for item, reason in self._evicted_for.items()
            if item in self._pool.offered or item in before
        }
        for item, claim in self._held_for.items():
            if item not in wanted or wanted[item] < before.get(item, 0):
                self._evicted_for[item] = self._why_evicted(item, claim, refused, left_to_policy)

    def _why_evicted(
        self, item: Loadable, claim: Claim, refused: list[Claim], left_to_policy: list[Claim]
    ) -> str:
        if self._items.get(item.model) != item:
            return "no longer the task's model" if item.pinned else _EDITED
        name = {(item.model.task, item.model.variant)}
        if name <= self._dropped:
            return self._verdict.explain(item.model, is_load=False)
        if any(each.is_met_by(self.site, name) for each in refused):
            return "a more important model needs the memory"
        if claim.rank is Rank.POLICY:
            return self._verdict.explain(item.model, is_load=False)
        if any(each.is_met_by(self.site, name) for each in left_to_policy):
            return "the policy decides again, and has not chosen it"
        return f"it was held only while {claim.reason}"

    def _reason(self, item: Loadable, is_load: bool) -> str:
        return self._held_for[item].reason if is_load else self._evicted_for.get(item, _EDITED)
