"""A large body that arrives on the fast path in pieces. They are joined once, at the end."""

from infida.api.gateway import FastRoute
from infida.node.exchange.errors import RequestError
from infida.node.requests.admission import Request
from infida.node.requests.states import OnOutcome
from infida.node.requests.tickets import Ticket


class LargeBody:
    """Collects the pieces of a body.

    Creating one admits the request, so that its bytes count against the node's limit.
    """

    def __init__(self, route: FastRoute, size: int, ticket: Ticket | None) -> None:
        self.missing = size
        self._route, self._pieces = route, list[bytes]()
        self._request: Request | RequestError = route.admit(ticket)

    def add(self, data: bytes) -> bytes:
        """Add a piece of the body. Return the bytes that belong to the next request."""
        piece, rest = data[: self.missing], data[self.missing :]
        self.missing -= len(piece)
        if not isinstance(self._request, RequestError):
            self._pieces.append(piece)
            try:
                self._request.hold(len(piece))
            except RequestError as error:
                self.give_up(error)
        return rest

    def give_up(self, error: RequestError) -> None:
        """Free what has arrived. The rest is read and dropped."""
        if not isinstance(self._request, RequestError):
            self._request.leave(error)
            self._request, self._pieces = error.with_traceback(None), []

    def start(self, done: OnOutcome) -> Request | None:
        if isinstance(self._request, RequestError):
            done(self._request)
            return None
        return self._route.start(b"".join(self._pieces), done, self._request)
