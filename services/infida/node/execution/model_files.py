"""A node's model files: its own, or fetched from upstream into a cache of bounded size.

Only a repository downloads from outside. Any other node asks its next hop, which may ask its own. A
broken fetch is resumed, and the file is used only if its SHA-256 is right.
"""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Collection
from pathlib import Path

import httpx

from infida.network import Network
from infida.node.config.settings import host_label
from infida.node.execution.download import download
from infida.node.peers.peer import Peer, error_text
from infida.node.peers.upstream import Upstream
from infida.node.telemetry.logs import log
from infida_base import clock
from infida_base.errors import InputError
from infida_base.files import sha256_of
from infida_models.catalog import Variant
from infida_models.storage.store import ModelStore


class NotAvailable(InputError):
    """No node on the path has the file at present."""


class ModelFiles:
    def __init__(
        self, name: str, upstream: Upstream, in_use: Callable[[], Collection[Path]]
    ) -> None:
        self.store = ModelStore()
        self._name, self._upstream, self._in_use = name, upstream, in_use
        self._last_used: dict[Path, float] = {}
        self._fetching: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)

    async def get(self, network: Network, variant: Variant, ask_upstream: bool = True) -> Path:
        tasks = [task for task in network.tasks if variant in network.variants(task)]
        is_repository = any(self._name in network.repositories[task] for task in tasks)
        locate = self.store.locate if is_repository else self._locate_copy
        if path := await asyncio.to_thread(locate, variant):
            self._last_used[path] = clock.wall()
            return path
        if is_repository:
            if variant.built_in and not self.store.obtainable(variant):
                raise NotAvailable(f"the weights of '{variant.name}' have not been pulled")
            return await asyncio.to_thread(self.store.ensure, variant)
        hop = next(filter(None, map(self._upstream.next_hop, tasks)), None)
        if hop is None or not ask_upstream:
            raise NotAvailable(f"'{variant.name}' is not here, and no upstream node is in reach")
        limit = network.nodes[self._name].disk_mb * 2**20
        async with self._fetching[variant.key]:
            try:
                return await asyncio.to_thread(self._fetch, variant, hop, limit, self._in_use())
            except httpx.HTTPStatusError as error:
                status = error.response.status_code
                fault = NotAvailable if status == 404 else InputError
                reason = error_text(status, error.response.content)
                raise fault(f"{hop.name} cannot send '{variant.name}': {reason}") from error
            except httpx.ConnectError as error:
                raise NotAvailable(f"cannot reach {hop.name} for '{variant.name}'") from error
            except (httpx.HTTPError, OSError, KeyError, ValueError) as error:
                problem = f"fetching '{variant.name}' from {hop.name} failed: {error!r}"
                raise InputError(problem) from error

    def _locate_copy(self, variant: Variant) -> Path | None:
        try:
            return self.store.locate(variant)
        except InputError:
            # The file beside the catalog is another version. The right one comes from upstream.
            return self.store.cached(variant)

    def _fetch(self, variant: Variant, hop: Peer, limit: float, keep: Collection[Path]) -> Path:
        target, source = self.store.cache_path(variant), hop.name
        if self.store.cached(variant):
            return target
        partial = self._own(target, "partial")
        target.parent.mkdir(parents=True, exist_ok=True)
        url = f"{hop.http.url}/peer/models/{variant.key}"
        sent_digest = download(
            url,
            lambda: hop.http.headers,
            partial,
            hop.link,
            lambda n: self._make_room(n, limit, keep, partial),
        )
        expected, size = variant.sha256 or sent_digest, partial.stat().st_size
        if (found := sha256_of(partial)) != expected:
            partial.unlink()
            raise InputError(
                f"refused a corrupt copy of '{variant.name}' from {source}: "
                f"its SHA-256 is {found}, not {expected}"
            )
        self._own(target, "fetched").touch()
        self.store.admit(variant, partial, found)
        log.info("fetched %s (%.0f MB) from %s", variant.name, size / 2**20, source)
        return target

    def _own(self, model: Path, ending: str) -> Path:
        """Return the path of a file beside `model` that has this node's name.

        Nodes may share a cache, and each evicts only its own files.
        """
        return model.with_name(f"{model.stem}.{host_label(self._name)}.{ending}")

    def _make_room(self, size: int, limit: float, keep: Collection[Path], partial: Path) -> None:
        folder = self.store.models_dir
        fetched = [path for path in folder.glob("*.onnx") if self._own(path, "fetched").exists()]
        unfinished = set(folder.glob(self._own(Path("*.onnx"), "partial").name)) - {partial}
        files = {path: path.stat() for path in [*fetched, *unfinished]}
        loaded = sum(status.st_size for path, status in files.items() if path in keep)
        if loaded + size > limit:
            raise InputError(
                f"a model file of {size / 2**20:.0f} MB does not fit the disk cache of "
                f"'{self._name}' beside those that it must keep; raise its disk_mb"
            )
        ages = {path: self._last_used.get(path, status.st_mtime) for path, status in files.items()}
        spare = sorted(files.keys() - set(keep), key=lambda path: ages[path])
        used = sum(status.st_size for status in files.values())
        while used + size > limit:
            oldest = spare.pop(0)
            used -= files[oldest].st_size
            for path in (oldest, self._own(oldest, "fetched")):
                path.unlink(missing_ok=True)
