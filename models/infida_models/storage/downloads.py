"""Getting a published file atomically, with a checksum and a progress bar."""

import os
import shutil
from pathlib import Path
from urllib.parse import urlsplit

from infida_base.errors import InputError
from infida_base.files import refuse_failed_download, replacing, sha256_of
from infida_base.progress import progress
from infida_models.releases import Release
from infida_models.storage import hub

WEIGHTS_VARIABLE = "INFIDA_WEIGHTS"


def from_publisher(release: Release, target: Path) -> None:
    if not release.url.startswith(hub.PREFIX):
        return download(release, release.url, target)
    repository, _, rest = release.url.removeprefix(hub.PREFIX).partition("@")
    revision, _, name = rest.partition("/")
    return take_file(release, hub.cached_file(repository, revision, name), target)


def from_mirror(release: Release, mirror: str, target: Path) -> None:
    """Get the file from a folder or a URL. It may have its published name there, or our own."""
    failures = []
    for name in dict.fromkeys([release.url.rpartition("/")[2], release.file_name]):
        try:
            if mirror.startswith(("http://", "https://")):
                return download(release, f"{mirror.rstrip('/')}/{name}", target)
            return take_file(release, Path(os.path.expanduser(mirror), name), target)  # noqa: PTH111
        except InputError as error:
            failures.append(error)
    raise failures[0]


def take_file(release: Release, path: Path, target: Path) -> None:
    check_release(release, path, str(path))
    with replacing(target) as scratch:
        shutil.copyfile(path, scratch)


def download(release: Release, url: str, target: Path) -> None:
    import httpx

    from infida_base.http.transports import Transport

    parts = urlsplit(url)
    # A mirror's URL may hold a password.
    shown = parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()
    timeout = httpx.Timeout(30, connect=10)
    try:
        with (
            httpx.Client(timeout=timeout, transport=Transport.to(url), trust_env=False) as client,
            client.stream("GET", url, follow_redirects=True) as response,
            replacing(target) as scratch,
        ):
            if response.status_code != httpx.codes.OK:
                raise InputError(f"cannot download {shown}: HTTP {response.status_code}")
            with scratch.open("wb") as file, progress(target.name, release.size) as advance:
                for chunk in response.iter_bytes():
                    advance(file.write(chunk))
                    if file.tell() > release.size:
                        break
            check_release(release, scratch, shown)
    except (httpx.HTTPError, httpx.InvalidURL) as error:
        reason = str(error) or type(error).__name__
        raise InputError(f"cannot download {shown}: {reason}") from error


def check_release(release: Release, path: Path, origin: str) -> None:
    refuse_failed_download(path, origin)
    size = path.stat().st_size
    if size < release.size:
        raise InputError(
            f"{origin} is cut off at {size:,} of {release.size:,} bytes; fetch it again"
        )
    if sha256_of(path) != release.sha256:
        raise InputError(
            f"{origin} is not the official {release.file_name}: its SHA-256 should be "
            f"{release.sha256}. For weights of your own, use infida models import"
        )
