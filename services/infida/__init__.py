"""An inference delivery network: a CDN for machine-learning models."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from infida.client import AsyncClient, ClassScore, Client, Detection, InfidaError, Result

__all__ = ["AsyncClient", "ClassScore", "Client", "Detection", "InfidaError", "Result"]


def __getattr__(name: str) -> Any:
    # On demand, so that a node does not carry the client's imports.
    if name not in __all__:
        raise AttributeError(f"module 'infida' has no attribute '{name}'")
    import infida.client

    return getattr(infida.client, name)
