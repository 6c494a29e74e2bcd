"""`infida load`, which is `python loadgen/run.py`."""

from infida_loadgen.cli import load

__all__ = ["load"]
