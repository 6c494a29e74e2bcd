"""An inference delivery network: a CDN for machine-learning models.

This exports the Python client. `docs/development.md` has the layout of the other packages.
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from infida.client import AsyncClient, Client, InfidaError, Result
    from infida_models.vision.results import ClassScore, Detection

__all__ = ["AsyncClient", "ClassScore", "Client", "Detection", "InfidaError", "Result"]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that a node does not load the client's dependencies.
    if name not in __all__:
        raise AttributeError(f"module 'infida' has no attribute '{name}'")
    import infida.client

    return getattr(infida.client, name)
