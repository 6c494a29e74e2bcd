"""`GET /peer/network`: a node's part of the network, for the nodes that follow this one.

The request names the revision that the caller has, and is held until there is another. So a change
arrives at once, and a network that does not change costs one small exchange every 20 seconds.
"""

from starlette.requests import Request
from starlette.responses import Response

from infida.api.gateway import Gateway
from infida.api.responses import json_response
from infida.network.keys import ANY_NODE
from infida.network.parts import Part, Parts
from infida.node.config.follower import HOLD_SECONDS, UNCHANGED
from infida.node.exchange.errors import RequestError, unavailable
from infida.node.scheduling.timers import wait_for
from infida_base import clock


class Followers:
    def __init__(self, gateway: Gateway) -> None:
        self._gateway, self._node = gateway, gateway.node
        self._parts: Parts | None = None

    async def respond(self, request: Request) -> Response:
        have, ends = request.query_params.get("have"), clock.now() + HOLD_SECONDS
        try:
            # The caller is checked again after each change, which may have removed it.
            while (part := self._part_for(request)).revision == have:
                if (left := ends - clock.now()) <= 0:
                    return Response(status_code=UNCHANGED)
                await wait_for(self._gateway.changed, left)
        except RequestError as error:
            return self._gateway.refusal(error)
        return json_response(part.model_dump_json().encode())

    def _part_for(self, request: Request) -> Part:
        keys, here = self._gateway.access.nodes, self._node.name
        name = keys.holder_of(dict(request.scope["headers"]), ANY_NODE).name
        network, reach = keys.reach.network, keys.reach
        if self._node.admission.draining:
            raise unavailable("the node is stopping")
        site_of = network.sites.site_of
        # If this node has only a part itself, it can describe only the nodes below it. The part may
        # lack some neighbours of any other node.
        if name not in site_of or (
            network.is_part and site_of[here] not in reach.above(site_of[name])
        ):
            raise RequestError(
                404, f"the network that '{here}' has names no node '{name}' below it"
            )
        if self._parts is None or self._parts.reach is not reach:
            settings = self._node.settings
            base_port = settings.base_port if settings.is_one_machine(network) else None
            self._parts = Parts(reach, here, base_port)
        return self._parts.of(name)
