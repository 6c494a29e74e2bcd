"""Which models a node holds, and which model serves a request. It has no clock and no I/O.

May import `network`. The names exported here are public, for users' own policies.
"""

from infida.network import Model, Site
from infida.placement.messages import Probe, Reply, Rung
from infida.placement.policy import Decision, Policy, RequestType, Usage

__all__ = ["Decision", "Model", "Policy", "Probe", "Reply", "RequestType", "Rung", "Site", "Usage"]
