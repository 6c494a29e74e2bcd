"""What it means when an answer comes from a proxy, and not from the node behind it."""

_NO_NODE = "cannot reach the node behind it; check that the node runs, and the proxy's upstream"
_MEANINGS = {
    407: "needs a user name and a password; put them into HTTP_PROXY, or set NO_PROXY",
    413: "refused the image as too large; raise its limit, which is client_max_body_size in nginx",
    502: _NO_NODE,
    503: _NO_NODE,
    504: "gave up waiting for the node; raise its timeout, which is proxy_read_timeout in nginx",
}


def proxy_error(status: int) -> str | None:
    """Explain a response whose body is not a node's JSON.

    Return None if proxies do not usually send `status`.
    """
    return f"a proxy {_MEANINGS[status]} (HTTP {status})" if status in _MEANINGS else None


def not_a_node(url: str, status: int) -> str:
    if reason := proxy_error(status):
        return f"{url}: {reason}"
    return f"{url} gave HTTP {status} and is no infida node; check the URL and its path"
