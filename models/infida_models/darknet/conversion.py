"""Converting a cfg and its weights to one ONNX model, for one input size and any batch size."""

from pathlib import Path

import onnx
from onnx import numpy_helper

from infida_models.darknet import heads
from infida_models.darknet.cfg import Cfg
from infida_models.darknet.graph import Graph, Tensor
from infida_models.darknet.heads import Head
from infida_models.darknet.layers import LAYERS
from infida_models.darknet.weights import read_weights

_HEADS = {"yolo": heads.yolo, "softmax": heads.softmax}


def trace(cfg: Cfg, size: tuple[int, int]) -> tuple[Graph, Head]:
    """Return the graph without its weights, and its output. Raise InputError for any cfg fault."""
    channels = cfg.net.integer("channels")
    if channels not in (1, 3):
        raise cfg.net.error("should be 3 for colour or 1 for grey", "channels")
    graph = Graph(Tensor("images", channels, size[1], size[0]))
    layers = cfg.layers[:-1] if cfg.layers[-1].kind == "cost" else cfg.layers
    found: list[Head] = []
    for block in layers:
        if block.kind in LAYERS:
            graph.layers.append(LAYERS[block.kind](graph, block))
            continue
        if block.kind not in _HEADS:
            raise block.error("belongs at the very end")
        head = _HEADS[block.kind](graph, block)
        if found and not (head.rows and found[0].rows):
            raise block.error("a model ends in [yolo] layers or in one [softmax], not both")
        if found and head.classes != found[0].classes:
            raise block.error(
                f"an earlier [yolo] has {found[0].classes}; make them agree", "classes"
            )
        found.append(head)
        graph.layers.append(None)
    if not found or graph.layers[-1] is not None:
        raise cfg.layers[-1].error("the cfg should end in [yolo] or [softmax]; is it cut off?")
    if len(found) == 1:
        return graph, found[0]
    name = graph.add("Concat", *(head.name for head in found), axis=1)
    return graph, Head(name, found[0].classes, sum(head.rows or 0 for head in found))


def convert(cfg: Cfg, weights: Path, size: tuple[int, int]) -> onnx.ModelProto:
    """Return the ONNX model. A detector has layout `yolov5`, and a classifier `probabilities`."""
    graph, head = trace(cfg, size)
    graph.nodes[-1].output[0] = "output"
    image = graph.image
    taken: list[str | int] = ["batch", image.channels, image.height, image.width]
    given = [head.rows, 5 + head.classes] if head.rows else [head.classes]
    model = graph.model("darknet", {image.name: taken}, {"output": ["batch", *given]})
    # The weights are added last and one at a time, because making the model copies what it is
    # given.
    for values, kernel in zip(read_weights(weights, graph.kernels), graph.kernels, strict=True):
        for array, role in zip(values, ("weights", "biases"), strict=True):
            model.graph.initializer.append(numpy_helper.from_array(array, f"{kernel.name}_{role}"))
    return model
