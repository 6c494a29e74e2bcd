"""One node's fractional allocation, and the mirror ascent that moves it."""

import math

import numpy as np

from infida.network.site import Floats, Site
from infida.placement.policy import Copies
from infida.placement.projection import project
from infida.placement.rounding import Chosen, round_within_budget

# By default the steepest copy's log y grows by this much. Shorter steps lag behind a shift in
# popularity, and longer ones overshoot.
STRIDE = 2.0
SCALE_DECAY = 0.9
# No fraction falls below this, so that a long unused model can return within a few steps.
LOG_FLOOR = math.log(1e-6)
# A longer step would change nothing, except that the projection would lose precision.
LONGEST_STEP = 1e5


class MirrorAscent:
    """A fraction (the paper's y) for each copy of each model that fits the site's budget.

    With `eta` the step is the paper's. Without it, the step is relative to the steepest recent
    slope, so it does not depend on the load, the slot's length or the models' sizes.
    """

    def __init__(self, site: Site, eta: float | None = None) -> None:
        self.site = site
        self.eta = eta
        self.stride = STRIDE
        copies = np.where(site.sizes_mb <= site.budget_mb, site.max_copies, 0)
        self.model_of = np.repeat(np.arange(len(site.models)), copies)
        """This has each copy's position in the site's `models`."""
        self.sizes_mb = site.sizes_mb[self.model_of]
        self.steepest = 0.0
        self.move_to(np.zeros(self.model_of.size))

    def move_to(self, log_weights: Floats) -> None:
        self.log_fractions = project(log_weights, self.sizes_mb, self.site.budget_mb)
        self.fractions: Floats = np.exp(self.log_fractions)

    def step(self, subgradient: Floats) -> None:
        slopes = subgradient / self.sizes_mb
        steepest = float(slopes.max(initial=0.0))
        if steepest <= 0:
            return
        self.steepest = max(steepest, self.steepest * SCALE_DECAY)
        if self.eta is None:
            length = self.stride * steepest / self.steepest
        else:
            length = min(self.eta * steepest, LONGEST_STEP)
        self.move_to(np.maximum(self.log_fractions, LOG_FLOOR) + slopes / steepest * length)

    def draw(self, rng: np.random.Generator) -> Chosen:
        """Return whole copies that fit the budget. Each is about as likely as its fraction."""
        fractions = self.fractions
        return round_within_budget(fractions, self.sizes_mb, self.site.budget_mb, fractions, rng)

    def copies(self, chosen: Chosen) -> Copies:
        return np.bincount(self.model_of[chosen], minlength=len(self.site.models))

    def fractional_copies(self) -> Floats:
        return np.bincount(self.model_of, self.fractions, len(self.site.models)).astype(float)
