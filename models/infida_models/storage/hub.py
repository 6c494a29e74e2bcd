"""Using Hugging Face through its own client, with its cache, its token and its progress bars."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from infida_base.errors import InputError

PREFIX = "hf:"


@contextmanager
def explained(repository: str) -> Iterator[None]:
    """Turn the client's errors into ones that say what to do."""
    from huggingface_hub import errors

    try:
        yield
    except errors.GatedRepoError as error:
        raise InputError(
            f"{repository} is gated; accept its terms on Hugging Face, and set HF_TOKEN"
        ) from error
    except errors.RepositoryNotFoundError as error:
        raise InputError(
            f"Hugging Face has no model {repository}; check the name, or set HF_TOKEN if it is "
            "private"
        ) from error
    except errors.RevisionNotFoundError as error:
        raise InputError(f"{repository} has no such branch, tag or commit") from error
    except errors.RemoteEntryNotFoundError as error:
        raise InputError(
            f"{repository} lacks a file that is needed, such as config.json; download its ONNX "
            "file, and import that"
        ) from error
    except InputError:
        raise
    except Exception as error:  # Its errors come from several HTTP libraries.
        reason = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"cannot download {repository} from Hugging Face: {reason}") from error


def cached_file(repository: str, revision: str, name: str) -> Path:
    from huggingface_hub import hf_hub_download

    with explained(repository):
        return Path(hf_hub_download(repository, name, revision=revision))


def file_names(repository: str, revision: str) -> tuple[str, ...]:
    """Return the names of the repository's files, or none if the hub does not answer."""
    from huggingface_hub import list_repo_files

    with suppress(InputError), explained(repository):
        return tuple(list_repo_files(repository, revision=revision))
    return ()
