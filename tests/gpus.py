"""The model with which the GPU tests and benchmarks try a device."""

from pathlib import Path

from infida_models.catalog import Variant
from infida_models.labels import COCO
from tests.live import real_pair


def catalog_entry(device, precision="float"):
    """YOLOv4-tiny. A software driver would take a quarter of a minute for each image of 416."""
    is_software = device.name.startswith("webgpu") and " CPU " in device.hardware
    size = 96 if is_software else 416
    entry = {"name": f"tiny-{size}p-{precision}", "accuracy": 38.7, "built_in": "yolov4-tiny"}
    return entry | {"input": {"size": size}, "precision": precision}


def detector_for(device, precision="float"):
    return Variant(**catalog_entry(device, precision)).placed(Path(), COCO)


def network_for(device):
    """An edge, and a cloud with the device; and their catalog."""
    entry = catalog_entry(device)
    network = real_pair([entry["name"]], catalog="catalog.yaml")
    network["nodes"][1]["device"] = device.name
    return network, {"models": {"yolov4": [entry]}}
