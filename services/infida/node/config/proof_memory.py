"""The nodes with which this one has used the new proof. With them it never uses the old one."""

import asyncio
import hashlib
from pathlib import Path
from typing import Literal

from pydantic import BaseModel

from infida.node.config.saved_file import SavedFile
from infida.node.config.settings import Settings, host_label
from infida_base.files import home

_SAVE_SECONDS = 1.0
_RETRY_SECONDS = 30.0


class SavedProofs(BaseModel):
    version: Literal[1] = 1
    senders: list[tuple[str, str]] = []
    """Each has a node's name, and the check of the key that it has shown."""
    receivers: list[str] = []


class ProofMemory:
    def __init__(self, file: SavedFile[SavedProofs] | None = None, fresh: bool = False) -> None:
        saved = (file and file.read()) or SavedProofs()
        self._file, self._changed = file, asyncio.Event()
        if fresh and saved != SavedProofs():
            saved = SavedProofs()
            self._changed.set()
        self.senders, self.receivers = set(saved.senders), set(saved.receivers)

    @classmethod
    def of(cls, settings: Settings) -> "ProofMemory":
        path = Path(settings.source)
        source = str(path.absolute()) if path.exists() else settings.source
        name = f"{host_label(settings.name)}-{hashlib.sha256(source.encode()).hexdigest()[:8]}"
        file = SavedFile(
            home() / "state" / "proofs" / f"{name}.json",
            SavedProofs,
            cannot_read="cannot read {path}, so old proofs may be used again: {error}",
            cannot_save="cannot save {path}, so a restart may allow old proofs again: {reason}",
        )
        return cls(file, settings.fresh)

    def add_sender(self, name: str, check: str) -> None:
        if (name, check) not in self.senders:
            self.senders.add((name, check))
            self._changed.set()

    def add_receiver(self, name: str) -> None:
        if name not in self.receivers:
            self.receivers.add(name)
            self._changed.set()

    async def keep(self) -> None:
        """Save each change. Those of a thousand shops that come together cost few writes."""
        while True:
            await self._changed.wait()
            self._changed.clear()
            if self._file is not None:
                saved = SavedProofs(senders=sorted(self.senders), receivers=sorted(self.receivers))
                await asyncio.to_thread(self._file.write, saved)
                if self._file.write_error:
                    self._changed.set()
                    await asyncio.sleep(_RETRY_SECONDS)
            await asyncio.sleep(_SAVE_SECONDS)
