"""`--webhook`: posting each event as one JSON object."""

import hmac
import os

import httpx

from infida.cameras.addresses import is_url, public_name, split_login
from infida.cameras.delivery.outbox import NotDelivered, Refused, connection_problem
from infida.cameras.delivery.store import Message, store_path
from infida_base.errors import InputError
from infida_base.http.settings import connection_to

_SECONDS = 10.0
# These statuses blame the event. Any other status, such as 401 or 404, may come from a wrong
# setting that someone will correct.
_FAULTS_OF_THE_EVENT = (400, 413, 422)


class Webhook:
    def __init__(self, url: str) -> None:
        scheme, login, rest = split_login(url)
        self._url = f"{scheme}://{rest}"
        try:
            parsed = httpx.URL(self._url)
            is_valid = is_url(url) and scheme in ("http", "https") and bool(parsed.host)
        except (httpx.InvalidURL, ValueError):
            is_valid = False
        if not is_valid or (parsed.port or 0) > 65535:
            raise InputError("--webhook should look like https://host/path")
        # A webhook's path is often its secret.
        self.name = f"the webhook at {public_name(url).partition('/')[0]}"
        self.store_path = store_path("webhook", self._url)
        self._secret = os.environ.get("INFIDA_WEBHOOK_SECRET", "").strip().encode()
        self._client = httpx.Client(auth=login, timeout=_SECONDS, **connection_to(self._url))

    def send(self, message: Message) -> None:
        body = message.body.encode()
        headers = {"content-type": "application/json"}
        if self._secret:
            digest = hmac.digest(self._secret, body, "sha256")
            headers["x-infida-signature"] = f"sha256={digest.hex()}"
        try:
            answer = self._client.post(self._url, content=body, headers=headers)
        except httpx.HTTPError as error:
            raise NotDelivered(_problem(error)) from None
        if not answer.is_success:
            kind = Refused if answer.status_code in _FAULTS_OF_THE_EVENT else NotDelivered
            advice = "; give the address that it redirects to" if answer.is_redirect else ""
            raise kind(f"answers {answer.status_code} {answer.reason_phrase}".strip() + advice)

    def close(self) -> None:
        self._client.close()


def _problem(error: httpx.HTTPError) -> str:
    if isinstance(error, httpx.TimeoutException):
        return f"does not answer within {_SECONDS:.0f} s"
    cause: BaseException = error
    while not isinstance(cause, OSError) and (deeper := cause.__cause__ or cause.__context__):
        cause = deeper
    return connection_problem(cause)
