"""Where a variant's ONNX file is on this machine, and getting it there when it is not."""

import contextlib
import os
import time
from functools import lru_cache
from importlib.util import find_spec
from pathlib import Path

from infida_base.errors import InputError
from infida_base.files import home, locked, refuse_failed_download, replacing, sha256_of
from infida_base.isolation import Crash, isolated
from infida_base.progress import note
from infida_models.catalog import Variant
from infida_models.releases import PHOTO, RELEASES, Release
from infida_models.storage.downloads import WEIGHTS_VARIABLE, from_mirror, from_publisher, take_file

# After a failed download, the publisher is not asked again for this long. Otherwise every variant
# and every node of a machine would wait for the same timeout.
_RETRY_SECONDS = 300


class ModelStore:
    """Many processes may share one store. Each file appears whole, and is made once."""

    def __init__(self, root: Path | None = None) -> None:
        self.root = root or home()
        self.models_dir = self.root / "models"
        self._downloads = self.root / "downloads"

    def cache_path(self, variant: Variant) -> Path:
        """Return the path for a built or fetched copy. That copy may be deleted at any time."""
        return self.models_dir / f"{variant.key}.onnx"

    def locate(self, variant: Variant) -> Path | None:
        """Return the catalog's own file, or else the cached one, or None. Never download."""
        if not variant.runnable:
            return None
        own = variant.own_path
        if own and (found := _digest(own)):
            if found != variant.sha256:
                raise InputError(
                    f"{own} is not the file that the catalog records for '{variant.name}': its "
                    f"SHA-256 is {found}. Restore the file, or import it again with --replace"
                )
            return own
        return self.cached(variant)

    def cached(self, variant: Variant) -> Path | None:
        """Return the built or fetched copy, if it exists and has the right hash."""
        cached = self.cache_path(variant)
        found = _digest(cached)
        return cached if found and found == self.digest(variant) else None

    def digest(self, variant: Variant) -> str:
        """Return the SHA-256 that the variant's file should have, or "" if it is not built yet."""
        if variant.sha256:
            return variant.sha256
        # Built files differ a little between machines, so each store records its own.
        cached = self.cache_path(variant)
        try:
            return cached.with_suffix(".sha256").read_text("latin-1")
        except OSError:
            return _digest(cached) or ""

    def admit(self, variant: Variant, file: Path, sha256: str) -> None:
        """Move a finished `file` to its place in the cache.

        The file must be in `models_dir` already, and `sha256` must be its hash.
        """
        target = self.cache_path(variant)
        if variant.built_in:
            with replacing(target.with_suffix(".sha256")) as record:
                record.write_text(sha256)
        file.replace(target)

    def obtainable(self, variant: Variant) -> bool:
        """Return whether `ensure` can succeed without an explicit `infida models pull`."""
        if variant.built_in:
            release = RELEASES[variant.built_in]
            if release.on_demand or self.weights_path(release).is_file() or _in_folder(release):
                return True
        return self.locate(variant) is not None

    def ensure(self, variant: Variant) -> Path:
        """Return the variant's file. If it is missing, download, convert and quantize it first."""
        if path := self.locate(variant):
            return path
        if not variant.runnable:
            raise InputError(f"'{variant.name}' has no model file, so it can only be emulated")
        if not variant.built_in:
            raise InputError(f"{variant.own_path} is missing; copy it there, or import it again")
        if not self.obtainable(variant):
            raise InputError(f"'{variant.name}' needs the full weights; run infida models pull")
        target = self.cache_path(variant)
        with locked(self.root / "locks" / f"{variant.key}.lock"):
            if not self.locate(variant):
                self._build(variant, RELEASES[variant.built_in])
        return target

    def photos_at_hand(self) -> list[Path]:
        """Return the sample photos that need no download.

        The first release of infida cached a photo of a bus, which still counts.
        """
        places = [self._downloads / "bus.jpg", self.weights_path(PHOTO)]
        if (spec := find_spec("matplotlib")) and spec.origin:
            places.append(Path(spec.origin).parent / "mpl-data/sample_data" / PHOTO.file_name)
        return [path for path in places if path.is_file()]

    def sample_photo(self) -> Path:
        """Return a photo that shows a person. Download it if none is on this machine."""
        try:
            return next(iter(self.photos_at_hand()), None) or self.pull(PHOTO, again=False)
        except InputError as error:
            raise InputError(
                "the sample photo cannot be downloaded; give a photo of your own, or run "
                "pip install 'infida[plots]', which brings it"
            ) from error

    def weights_path(self, release: Release) -> Path:
        return self._downloads / release.file_name

    def pull(self, release: Release, again: bool = True) -> Path:
        """Return the release's file: from the cache, from `INFIDA_WEIGHTS` or from the publisher.

        They are tried in that order. If `again` is false, a publisher that failed a moment ago is
        not asked again.
        """
        target = self.weights_path(release)
        failures = []
        with locked(self.root / "locks" / f"{release.name}.lock"):
            if _digest(target) == release.sha256:
                return target
            if mirror := os.environ.get(WEIGHTS_VARIABLE):
                try:
                    from_mirror(release, mirror, target)
                    return target
                except InputError as error:
                    failures.append(f"{WEIGHTS_VARIABLE}: {error}")
            try:
                self._ask_publisher(release, again)
            except InputError as error:
                raise InputError(
                    f"{'; '.join([*failures, str(error)])}. If you can get the file another way, "
                    f"run infida models pull --from {target.name}, or set {WEIGHTS_VARIABLE} to a "
                    "folder or a mirror that has it"
                ) from error
            # A folder need not hold every model.
            if failures and (_in_folder(release) or not Path(str(mirror)).expanduser().is_dir()):
                note(f"warning: {failures[0]}; took the publisher's file")
        return target

    def _ask_publisher(self, release: Release, again: bool) -> None:
        failure = self.root / "locks" / f"{release.name}.failed"
        with contextlib.suppress(OSError):
            if not again and time.time() < failure.stat().st_mtime + _RETRY_SECONDS:
                raise InputError(failure.read_text())
        try:
            from_publisher(release, self.weights_path(release))
        except InputError as error:
            with contextlib.suppress(OSError):
                failure.write_text(str(error))
            raise

    def adopt(self, path: Path) -> Release:
        """Copy official weights that the user downloaded into the store. Return their release."""
        refuse_failed_download(path)
        size = path.stat().st_size
        release = next((each for each in RELEASES.values() if each.size == size), None)
        if release is None:
            sizes = ", ".join(f"{each.size:,}" for each in RELEASES.values())
            raise InputError(
                f"{path} has {size:,} bytes, so it is none of the official files ({sizes} "
                "bytes). If it is cut off, fetch it again; for weights of your own, use "
                "infida models import"
            )
        take_file(release, path, self.weights_path(release))
        return release

    def _build(self, variant: Variant, release: Release) -> None:
        try:
            weights = self.pull(release, again=False)
            photo = self.sample_photo() if variant.precision == "int8" else None
            note(f"Building {variant.name}")
            built = self.cache_path(variant).with_suffix(".built")
            with replacing(built) as scratch:
                # Use a subprocess, so that a serving node never loads the onnx package.
                isolated("infida_models.storage.building:build", variant, weights, photo, scratch)
            self.admit(variant, built, sha256_of(built))
        except (Crash, OSError) as error:
            raise InputError(f"cannot build '{variant.name}' in {self.root}: {error}") from error


def _in_folder(release: Release) -> bool:
    folder = os.environ.get(WEIGHTS_VARIABLE)
    return bool(folder and Path(folder, release.file_name).expanduser().is_file())


def _digest(path: Path) -> str | None:
    """Return the file's SHA-256, or None if it is missing. It is cached until the file changes."""
    try:
        status = path.stat()
        return _remembered_digest(path, status.st_ino, status.st_size, status.st_mtime_ns)
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error


@lru_cache(maxsize=1024)
def _remembered_digest(path: Path, *identity: int) -> str:
    return sha256_of(path)
