"""Starting the policy for a site, from the saved state or from the policy that ran before an edit.

All this is done aside. If it raises, the node still has its old network and its old policy.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from infida.network import Model, Network, Site
from infida.node.execution.pool import Loadable
from infida.node.planning.holdings import Holdings, Verdict, loadables
from infida.node.planning.state import SavedState, StateFile, carried_over, held_models
from infida.node.telemetry.logs import log
from infida.placement import Decision, Policy
from infida.placement.registry import checked_copies, find_policy
from infida_base import chance


class Start(NamedTuple):
    """All that planning derives from one network."""

    site: Site
    items: dict[Model, Loadable]
    policy: Policy
    verdict: Verdict | None
    """This is None if the last decision still holds."""
    successors: Mapping[str, str]
    """For each holder of the old network, this is the one that has its models now."""
    saved: SavedState | None = None


class Starter:
    def __init__(self, policy_name: str, state_file: StateFile, fresh: bool) -> None:
        self._name, self._policy_class = policy_name, find_policy(policy_name)
        self._state_file, self._fresh = state_file, fresh

    def first(self, network: Network, site: Site) -> Start:
        saved = None if self._fresh else self._state_file.read()
        policy = self._new_policy(site)
        if saved is None or saved.policy != self._name:
            verdict = Verdict(policy.decide(), f"{self._name} starts so")
            checked_copies(site, verdict.decision)
        else:
            try:
                policy.restore(saved.learned)
            except Exception as error:
                self._state_file.set_aside(f"the policy cannot use it ({error!r})")
                policy = self._new_policy(site)
            verdict = Verdict(Decision(carried_over(saved.held, site)), "held before the restart")
        return Start(site, loadables(network, site), policy, verdict, {}, saved)

    def after_edit(
        self, before: Network, network: Network, site: Site, earlier: Policy, holdings: Holdings
    ) -> Start:
        items, successors = loadables(network, site), before.successors_in(network)
        if site == holdings.site:
            return Start(site, items, earlier, None, successors)
        # A policy finds its old state by `holders`, so for a moment that has the old holders too.
        with_old_names = replace(site, holders={**site.holders, **successors})
        policy = self._new_policy(site)
        try:
            policy.site = with_old_names
            policy.take_over(earlier)
            policy.site = site
        except Exception:
            log.exception("policy %s cannot use what it learned before the edit", self._name)
            policy = self._new_policy(site)
        held = held_models(holdings.site, holdings.decision.copies)
        verdict = Verdict(Decision(carried_over(held, with_old_names)))
        return Start(site, items, policy, verdict, successors)

    def _new_policy(self, site: Site) -> Policy:
        return self._policy_class(site, chance.generator())
