"""Send traffic to a running network: `python loadgen/run.py --rps 7500`. See `--help`."""

import importlib.util
import os
import sys
from pathlib import Path


def _use_the_project_environment() -> None:
    root = Path(__file__).resolve().parent.parent
    environment = root / ".venv"
    python = environment / "bin" / "python"
    if python.exists() and Path(sys.prefix).resolve() != environment.resolve():
        os.execv(python, [str(python), __file__, *sys.argv[1:]])
    print(f"error: infida is not installed; run 'make setup' in {root}", file=sys.stderr)
    sys.exit(2)


if __name__ == "__main__":
    if importlib.util.find_spec("infida") is None:
        _use_the_project_environment()
    from infida_loadgen.cli import main

    main()
