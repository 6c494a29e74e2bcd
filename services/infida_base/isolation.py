"""Calling a function in a fresh process, so that its imports and its memory end with it.

Unlike multiprocessing, this never re-imports the caller's main module or forks its threads.
"""

import importlib
import os
import pickle
import subprocess
import sys
import threading
from typing import Any

from infida_base.errors import InputError


class Crash(Exception):
    """The process ended without an answer."""


def isolated(function: str, *arguments: object) -> Any:
    """Call `module:name` in a new process and wait. Its InputError or OSError is raised here."""
    # The child watches this pipe and exits when it closes, so it never outlives this process.
    watched, held = os.pipe()
    try:
        done = subprocess.run(
            [sys.executable, "-P", "-m", __name__, function, str(watched)],
            input=pickle.dumps(arguments),
            capture_output=True,
            pass_fds=[watched],
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        )
    finally:
        os.close(watched)
        os.close(held)
    if done.returncode or not done.stdout:
        last = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise Crash(last or f"the process ended with status {done.returncode}")
    result = pickle.loads(done.stdout)
    if isinstance(result, Exception):
        raise result
    return result


def _stop_with_parent(watched: int) -> None:
    os.read(watched, 1)
    os._exit(1)


def _serve(function: str, watched: int) -> None:
    threading.Thread(target=_stop_with_parent, args=[watched], daemon=True).start()
    with os.fdopen(os.dup(1), "wb") as answer:
        os.dup2(2, 1)  # Keep what libraries print out of the pickled result.
        module, _, name = function.partition(":")
        try:
            result = getattr(importlib.import_module(module), name)(*pickle.load(sys.stdin.buffer))
        except (InputError, OSError) as error:
            result = error
        pickle.dump(result, answer)


if __name__ == "__main__":
    _serve(sys.argv[1], int(sys.argv[2]))
