"""The baseline that gain is counted against: every request goes to its repository."""

import numpy as np

from infida.placement.policy import Decision, Policy


class RepositoryOnly(Policy):
    def decide(self) -> Decision:
        return Decision(np.zeros_like(self.site.max_copies))
