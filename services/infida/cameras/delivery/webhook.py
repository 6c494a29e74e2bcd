"""`--webhook`: posting each event as one JSON object."""

import contextlib
import hmac
import os
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime

import httpx

from infida.cameras.addresses import is_url, public_name, split_login, without_login
from infida.cameras.delivery.outbox import Declined, NotDelivered, Refused, connection_problem
from infida.cameras.delivery.store import NEWS_TOPIC, Message, store_path
from infida_base.errors import InputError
from infida_base.http.settings import connection_to

_SECONDS = 10.0
# These statuses blame the event. Any other status, such as 401 or 404, may come from a wrong
# setting that someone will correct.
_FAULTS_OF_THE_EVENT = (400, 413, 422)
_BUSY, _GONE = (429, 502, 503, 504), 410
_LONGEST_PAUSE_SECONDS = 3600.0


class Webhook:
    def __init__(self, url: str) -> None:
        (scheme, login, _), self._url = split_login(url), without_login(url)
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
        # A program that does not expect news may fail on it, and still take other events.
        failure = Declined if message.topic == NEWS_TOPIC else NotDelivered
        try:
            answer = self._client.post(self._url, content=body, headers=headers)
        except httpx.HTTPError as error:
            has_read = isinstance(error, httpx.RemoteProtocolError | httpx.ReadError)
            raise (failure if has_read else NotDelivered)(_problem(error)) from None
        if answer.is_success:
            return
        status = answer.status_code
        problem = f"answers {status} {answer.reason_phrase}".strip()
        if status == _GONE:
            advice = "give its new address; until then it is tried once an hour"
            raise NotDelivered(f"{problem}; {advice}", _LONGEST_PAUSE_SECONDS)
        if (seconds := _retry_after(answer)) is not None:
            raise NotDelivered(f"{problem}, and asks for a pause", seconds)
        if status in _FAULTS_OF_THE_EVENT:
            raise Refused(problem)
        advice = "; give the address that it redirects to" if answer.is_redirect else ""
        raise (NotDelivered if status in _BUSY else failure)(problem + advice)

    def readdressed(self, topic: str) -> str:
        return topic

    def close(self) -> None:
        self._client.close()


def _retry_after(answer: httpx.Response) -> float | None:
    """Return the seconds of the header, which may also be a date (RFC 9110, 10.2.3)."""
    text, seconds = answer.headers.get("retry-after", "").strip(), 0.0
    with contextlib.suppress(ValueError, OverflowError):
        if text.isdecimal():
            seconds = float(text)
        else:
            # The server's own time is the better start, since our clock may be wrong.
            sent = answer.headers.get("date")
            seconds = (
                _time_of(text) - (_time_of(sent) if sent else datetime.now(UTC))
            ).total_seconds()
    return min(seconds, _LONGEST_PAUSE_SECONDS) if seconds > 0 else None


def _time_of(text: str) -> datetime:
    time = parsedate_to_datetime(text)
    return time if time.tzinfo else time.replace(tzinfo=UTC)


def _problem(error: httpx.HTTPError) -> str:
    if isinstance(error, httpx.TimeoutException):
        return f"does not answer within {_SECONDS:.0f} s"
    cause: BaseException = error
    while not isinstance(cause, OSError) and (deeper := cause.__cause__ or cause.__context__):
        cause = deeper
    return connection_problem(cause)
