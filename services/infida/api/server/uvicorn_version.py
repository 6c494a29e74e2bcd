"""The releases of uvicorn that a node can run on.

We subclass uvicorn's protocol and server classes, which are not public and may change in any
release. Keep these bounds equal to those in `pyproject.toml`; a test compares them.
"""

from importlib.metadata import version

from infida_base.errors import InputError

OLDEST, FIRST_UNTESTED = (0, 32), (0, 59)
REQUIREMENT = "uvicorn>={}.{},<{}.{}".format(*OLDEST, *FIRST_UNTESTED)


def check_uvicorn() -> None:
    """Raise InputError if uvicorn's version is not supported.

    Call this before importing the rest of this package.
    """
    installed = version("uvicorn")
    if not OLDEST <= tuple(map(int, installed.split(".")[:2])) < FIRST_UNTESTED:
        raise InputError(
            f"a node cannot run on uvicorn {installed}: run pip install '{REQUIREMENT}'"
        )
