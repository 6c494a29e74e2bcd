"""The peer secret and the API key: where they come from."""

import os
import secrets
from pathlib import Path

import platformdirs

from infida_base.errors import InputError
from infida_base.files import locked, replacing
from infida_base.http.settings import is_loopback

PEER_SECRET = "INFIDA_PEER_SECRET"
API_KEY = "INFIDA_API_KEY"


def read_secret(variable: str) -> str | None:
    """A secret from the environment, or from the file that `<variable>_FILE` names."""
    value = os.environ.get(variable, "")
    if not value and (path := os.environ.get(f"{variable}_FILE")):
        try:
            value = Path(path).read_text(encoding="utf-8-sig", errors="replace")
        except OSError as error:
            raise InputError(f"cannot read {variable}_FILE={path}: {error.strerror}") from error
        if not value.strip():
            raise InputError(f"{variable}_FILE={path} is empty")
    value = value.strip()
    if not (value.isascii() and value.isprintable()):
        raise InputError(f"{variable} must be one line of ASCII, since it travels in a header")
    return value or None


def peer_secret(host: str, make_file: bool = False) -> str:
    """The secret that nodes send each other. On loopback one is generated if none is set."""
    if make_file and (path := os.environ.get(f"{PEER_SECRET}_FILE")):
        _generated(Path(path))
    if given := read_secret(PEER_SECRET):
        return given
    if not is_loopback(host):
        raise InputError(
            f"others could reach {host}, so the nodes need a secret: set {PEER_SECRET} to the "
            "same value on all of them, such as the output of 'openssl rand -hex 32'"
        )
    # Not under INFIDA_HOME, so that one user's nodes share it even with separate caches.
    return _generated(platformdirs.user_state_path("infida") / "peer-secret")


def _generated(path: Path) -> str:
    """The secret in `path`, which the first node to get there writes."""
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with locked(path.with_suffix(".lock")):
            if not path.exists() or not path.read_bytes().strip():
                with replacing(path) as scratch:
                    scratch.touch(mode=0o600)
                    scratch.write_text(secrets.token_hex(32))
        return path.read_text().strip()
    except OSError as error:
        raise InputError(f"cannot keep a secret in {path} ({error}); set {PEER_SECRET}") from error
