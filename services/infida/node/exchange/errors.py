"""Why a request was not answered. Each error carries its HTTP status."""

from typing import Any

_CLIENT_GONE = 499


class RequestError(Exception):
    def __init__(self, status: int, message: str, **details: Any) -> None:
        self.status = status
        self.body = {"error": message, **details}

    def __str__(self) -> str:
        return str(self.body["error"])

    @property
    def outcome(self) -> str:
        """Return the label under which metrics count this error."""
        if self.status == 503:
            return "shed"
        if self.status == _CLIENT_GONE:
            return "abandoned"
        return "invalid" if self.status < 500 else "failed"


def unknown_task(task: str, known: list[str]) -> RequestError:
    return RequestError(404, f"unknown task '{task}'; use one of: {', '.join(known)}", tasks=known)


def unavailable(reason: str) -> RequestError:
    return RequestError(503, f"{reason}; try again in a second")


def client_gone() -> RequestError:
    return RequestError(_CLIENT_GONE, "the client hung up")


class CutOff(RequestError):
    """This node cannot reach a model. A node below may have another route, so it is told."""

    def __init__(self, reason: str) -> None:
        super().__init__(503, f"{reason}; try again in a second", cut_off=True)


class Unreachable(CutOff):
    """The hop could not be dialled, or says that it is cut off. This failure is likely to last."""


class TurnedAway(RequestError):
    """The door has repeated an earlier refusal, and has already counted the request."""

    def __init__(self, earlier: RequestError) -> None:
        self.status, self.body = earlier.status, earlier.body


class ModelFailed(RequestError):
    """A request gets this error when a model on this node has raised `ModelFailure`."""

    def __init__(self, node: str, failure: Exception) -> None:
        super().__init__(503, f"a model failed on {node}: {failure}; try again in a second")


class ModelFailure(Exception):
    """A loaded model failed on a valid request."""
