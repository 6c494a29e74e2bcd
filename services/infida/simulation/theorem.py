"""The constants of the paper's regret theorem, worked out for one scenario."""

import math

from infida.simulation.scenario import Scenario


def theorem_rate(scenario: Scenario) -> float:
    """Return the learning rate that makes the regret bound tightest: √(2 θ D / T) / σ.

    It is for worst-case traffic, so it is far too small for ordinary traffic.
    """
    sites = [site for site in scenario.sites.values() if site.models and site.budget_mb > 0]
    savings = [
        cost - float(site.costs_ms[site.by_task[task][0]])
        for site in sites
        for task, cost in scenario.repository_costs_ms[site.name].items()
        if task in site.by_task
    ]
    if max(savings, default=0.0) <= 0:
        return 0.0
    smallest_mb = min(float(site.sizes_mb.min()) for site in sites)
    largest_mb = max(float(site.sizes_mb.max()) for site in sites)
    capacity = max(float(site.capacities_rps.max()) for site in sites) * scenario.slot_seconds
    catalog = max(int(site.max_copies.sum()) for site in sites)

    steepest = len(scenario.types) * capacity * max(savings) / smallest_mb
    convexity = 1 / (largest_mb * len(scenario.sites) * catalog)
    divergence = 0.0
    for site in sites:
        everything_mb = float(site.sizes_mb @ site.max_copies)
        held_mb = min(site.budget_mb, everything_mb)
        divergence += held_mb * math.log(everything_mb / held_mb)
    return math.sqrt(2 * convexity * divergence / scenario.slots) / steepest
