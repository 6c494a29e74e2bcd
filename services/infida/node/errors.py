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
        """The label under which metrics count it."""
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
    """The hop could not be dialled, or says that it is cut off. That is no passing failure."""


class ModelFailure(Exception):
    """A loaded model failed on a valid request."""
