"""Policies that let a test say what each node holds."""

import json
import os
from pathlib import Path

import numpy as np

from infida.placement import Decision, Policy


class Scripted(Policy):
    def decide(self):
        wanted = json.loads(Path(os.environ["HOLDS"]).read_text()).get(self.site.name, [])
        return Decision(np.array([wanted.count(f"{m.task}/{m.variant}") for m in self.site.models]))


class Restless(Policy):
    """Swaps its one model for the next as soon as it is loaded."""

    turn_number = 0

    def decide(self):
        copies = np.zeros_like(self.site.max_copies)
        if copies.size:
            self.turn_number += int(self.usage.held[self.turn_number % copies.size])
            copies[self.turn_number % copies.size] = 1
        return Decision(copies)


class Greedy(Policy):
    """Starts well, then asks for more than the budget. It cannot give its state either."""

    def state(self):
        raise NotImplementedError

    def decide(self):
        return Decision(self.site.max_copies * bool(self.usage.arrived))
