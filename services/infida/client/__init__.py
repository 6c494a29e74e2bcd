"""The Python client.

from infida import Client

for found in Client().infer("dog.jpg").detections:
    print(found.label, found.score, found.box)
"""

from infida.client.clients import DEFAULT_URL, AsyncClient, Client, Options
from infida.client.images import Image
from infida.client.results import InfidaError, Result
from infida_models.vision.results import ClassScore, Detection

__all__ = [
    "DEFAULT_URL", "AsyncClient", "ClassScore", "Client", "Detection", "Image", "InfidaError",
    "Options", "Result",
]  # fmt: skip
