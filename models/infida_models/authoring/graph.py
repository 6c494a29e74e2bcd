"""What an ONNX file's graph shows about the model, without knowing its layout."""

import onnx
from onnx import helper

# These move or convert values and do not change what they mean.
_PASSING = {
    "Identity",
    "Reshape",
    "Flatten",
    "Squeeze",
    "Unsqueeze",
    "Transpose",
    "Cast",
    "Dropout",
    "QuantizeLinear",
    "DequantizeLinear",
}
_NMS_THRESHOLD_INPUT = 4
# A model without convolutions starts with one of these.
_MIXING = {"MatMul", "Gemm", "ReduceMean", "GlobalAveragePool", "AveragePool", "MaxPool"}


def last_operator(graph: onnx.GraphProto, output: str) -> str | None:
    """Return the last operator that changes the values of `output`."""
    producers = {name: node for node in graph.node for name in node.output}
    for _ in graph.node:
        node = producers.get(output)
        if node is None:
            return None
        if node.op_type not in _PASSING:
            return str(node.op_type)
        output = node.input[0]
    return None


def drop_score_thresholds(graph: onnx.GraphProto) -> None:
    """Make NMS inside the model return boxes for any photo, so that we can see their form."""
    for node in graph.node:
        if node.op_type == "NonMaxSuppression":
            del node.input[_NMS_THRESHOLD_INPUT:]


def unzip_scores(graph: onnx.GraphProto) -> list[str] | None:
    """Change a classifier that gives a map of scores by class, so that it gives a tensor.

    Custom Vision's models give such maps. Return the class names, which may be an empty list.
    Return None if the graph was not changed.
    """
    outputs = {output.name for output in graph.output}
    zipping = next(
        (n for n in graph.node if n.op_type == "ZipMap" and n.output[0] in outputs), None
    )
    if zipping is None:
        return None
    names = [name.decode(errors="replace") for each in zipping.attribute for name in each.strings]
    zipping.CopyFrom(helper.make_node("Identity", zipping.input, zipping.output))
    del graph.output[:]
    graph.output.append(
        helper.make_tensor_value_info(zipping.output[0], onnx.TensorProto.FLOAT, None)
    )
    return names


def expose_first_input(graph: onnx.GraphProto) -> str | None:
    """Add the first layer's input to the graph's outputs, and return its name.

    Return None unless the graph changes the image before that layer.
    """
    layers = [node for node in graph.node if "Conv" in node.op_type]
    layers = layers or [node for node in graph.node if node.op_type in _MIXING]
    # Whole numbers in a quantized layer have a scale of their own.
    if not layers or layers[0].op_type in ("QLinearConv", "ConvInteger"):
        return None
    name = str(layers[0].input[0])
    if name in (value.name for value in (*graph.input, *graph.output, *graph.initializer)):
        return None
    graph.output.append(onnx.ValueInfoProto(name=name))
    return name


def expose_first_layer(graph: onnx.GraphProto) -> str | None:
    """Add the first convolution's result, after its batch norm, to the outputs. Return its name."""
    layer = next((node for node in graph.node if node.op_type == "Conv"), None)
    if layer is None:
        return None
    name = layer.output[0]
    for node in graph.node:
        if node.op_type == "BatchNormalization" and node.input[0] == layer.output[0]:
            name = node.output[0]
    if name in (output.name for output in graph.output):
        return None
    graph.output.append(onnx.ValueInfoProto(name=name))
    return str(name)
