"""Who holds which model, and which model serves a request. No clock and no I/O."""

from infida.network import Model, Site
from infida.placement.messages import Probe, Reply, Rung
from infida.placement.policy import Decision, Policy, RequestType, Usage

__all__ = ["Decision", "Model", "Policy", "Probe", "Reply", "RequestType", "Rung", "Site", "Usage"]
