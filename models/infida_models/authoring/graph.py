"""What an ONNX file's graph shows about the model, without knowing its layout."""

import onnx

# These move or convert values and do not change what they mean.
_PASSING = {
    *("Identity", "Reshape", "Flatten", "Squeeze", "Unsqueeze", "Transpose", "Cast", "Dropout"),
    *("QuantizeLinear", "DequantizeLinear"),
}
_NMS_THRESHOLD_INPUT = 4


def last_operator(graph: onnx.GraphProto, output: str) -> str | None:
    """The last operator that changes the values of `output`."""
    producers = {name: node for node in graph.node for name in node.output}
    for _ in graph.node:
        if (node := producers.get(output)) is None or node.op_type not in _PASSING:
            return node.op_type if node else None
        output = node.input[0]
    return None


def drop_score_thresholds(graph: onnx.GraphProto) -> None:
    """Make NMS inside the model return boxes for any photo, so that we can see their form."""
    for node in graph.node:
        if node.op_type == "NonMaxSuppression":
            del node.input[_NMS_THRESHOLD_INPUT:]


def expose_first_layer(graph: onnx.GraphProto) -> str | None:
    """Make the first convolution's result, after its batch norm, an output. Returns its name."""
    if (layer := next((node for node in graph.node if node.op_type == "Conv"), None)) is None:
        return None
    name = layer.output[0]
    for node in graph.node:
        if node.op_type == "BatchNormalization" and node.input[0] == layer.output[0]:
            name = node.output[0]
    if name in (output.name for output in graph.output):
        return None
    graph.output.append(onnx.ValueInfoProto(name=name))
    return str(name)
