"""Converting each hidden Darknet layer to ONNX nodes."""

from collections.abc import Callable
from dataclasses import replace

from infida_base.document import suggest
from infida_models.darknet.cfg import Block
from infida_models.darknet.graph import Graph, Tensor
from infida_models.darknet.weights import Kernel

_SIZE_HINT = "check the layer numbers, and that the input size is a multiple of 32"


def _mish(graph: Graph, x: str) -> str:
    """Add the nodes for Mish, which is x·tanh(softplus(x)).

    Softplus is slow, so this computes x·(1 − q)/(1 + q), with q = sigmoid(−x)².
    """
    root = graph.add("Sigmoid", graph.add("Neg", x))
    q = graph.add("Mul", root, root)
    one = graph.floats(1)
    return graph.add("Mul", x, graph.add("Div", graph.add("Sub", one, q), graph.add("Add", one, q)))


_ACTIVATIONS: dict[str, Callable[[Graph, str], str]] = {
    "linear": lambda graph, x: x,
    "leaky": lambda graph, x: graph.add("LeakyRelu", x, alpha=0.1),
    "relu": lambda graph, x: graph.add("Relu", x),
    "relu6": lambda graph, x: graph.add("Clip", x, graph.floats(0), graph.floats(6)),
    "logistic": lambda graph, x: graph.add("Sigmoid", x),
    "tanh": lambda graph, x: graph.add("Tanh", x),
    "swish": lambda graph, x: graph.add("Mul", x, graph.add("Sigmoid", x)),
    "mish": _mish,
}


def _activate(graph: Graph, block: Block, name: str, default: str) -> str:
    activation = block.values.get("activation", default)
    if activation not in _ACTIVATIONS:
        hint = suggest(activation, _ACTIVATIONS)
        raise block.error(f"'{activation}' is not supported; {hint}", "activation")
    return _ACTIVATIONS[activation](graph, name)


def _strides(block: Block) -> tuple[int, int]:
    stride = block.integer("stride", 1)
    return block.integer("stride_y", stride), block.integer("stride_x", stride)


def _windows(block: Block, source: Tensor, size: int, padding: int) -> tuple[int, int]:
    """Return the output's rows and columns. `padding` is the sum over both sides."""
    if size > min(source.height, source.width) + padding:
        raise block.error(f"is larger than its input of {source}; use a larger input", "size")
    down, across = _strides(block)
    rows = (source.height + padding - size) // down + 1
    return rows, (source.width + padding - size) // across + 1


def _convolutional(graph: Graph, block: Block) -> Tensor:
    source = graph.previous(block)
    filters, size, groups = (block.integer(key, 1) for key in ("filters", "size", "groups"))
    if source.channels % groups or filters % groups:
        raise block.error(f"must divide {source.channels} channels and {filters} filters", "groups")
    padding = size // 2 if block.flag("pad") else block.integer("padding", 0, least=0)
    dilation = block.integer("dilation", 1) if size > 1 else 1
    if dilation > 1 and 2 * padding != size - 1:
        raise block.error("is supported only with an odd size and pad=1", "dilation")
    shape = filters, source.channels // groups, size, size
    kernel = Kernel(f"layer_{len(graph.layers)}", block.line, shape, block.flag("batch_normalize"))
    graph.kernels.append(kernel)
    name = graph.add(
        "Conv",
        source.name,
        f"{kernel.name}_weights",
        f"{kernel.name}_biases",
        kernel_shape=[size] * 2,
        strides=_strides(block),
        pads=[padding * dilation] * 4,
        dilations=[dilation] * 2,
        group=groups,
    )
    height, width = _windows(block, source, size, 2 * padding)
    return Tensor(_activate(graph, block, name, "logistic"), filters, height, width)


def _maxpool(graph: Graph, block: Block) -> Tensor:
    source = graph.previous(block)
    size = block.integer("size", block.integer("stride", 1))
    padding = block.integer("padding", size - 1, least=0, most=2 * (size - 1))
    before, after = padding // 2, padding - padding // 2
    name = graph.add(
        "MaxPool",
        source.name,
        kernel_shape=[size] * 2,
        strides=_strides(block),
        pads=[before, before, after, after],
    )
    return Tensor(name, source.channels, *_windows(block, source, size, padding))


def _avgpool(graph: Graph, block: Block) -> Tensor:
    source = graph.previous(block)
    return Tensor(graph.add("GlobalAveragePool", source.name), source.channels, 1, 1)


def _check_same_area(block: Block, key: str, tensors: list[Tensor]) -> None:
    if len({(tensor.height, tensor.width) for tensor in tensors}) > 1:
        raise block.error(f"cannot join {' and '.join(map(str, tensors))}; {_SIZE_HINT}", key)


def _route(graph: Graph, block: Block) -> Tensor:
    sources = graph.referred(block, "layers")
    _check_same_area(block, "layers", sources)
    groups = block.integer("groups", 1)
    group = block.integer("group_id", 0, least=0, most=groups - 1)
    names = []
    for source in sources:
        share, rest = divmod(source.channels, groups)
        if rest:
            raise block.error(f"must divide the {source.channels} channels", "groups")
        start = group * share
        names.append(
            graph.slice(source.name, 1, start, start + share) if groups > 1 else source.name
        )
    name = graph.add("Concat", *names, axis=1) if len(names) > 1 else names[0]
    return replace(sources[0], name=name, channels=sum(s.channels for s in sources) // groups)


def _shortcut(graph: Graph, block: Block) -> Tensor:
    source = graph.previous(block)
    others = graph.referred(block, "from")
    _check_same_area(block, "from", [source, *others])
    total = source.name
    for other in others:
        # Pruning leaves unequal widths. Darknet adds the channels that both layers have.
        name = other.name
        missing = source.channels - other.channels
        if missing < 0:
            name = graph.slice(name, 1, 0, source.channels)
        elif missing > 0:
            name = graph.add("Pad", name, graph.integers(0, 0, 0, 0, 0, missing, 0, 0))
        total = graph.add("Add", total, name)
    return replace(source, name=_activate(graph, block, total, "linear"))


def _product(graph: Graph, block: Block) -> Tensor:
    """Add attention, which multiplies another layer by the previous one, by channel or element."""
    factors = graph.previous(block)
    (other, *more) = graph.referred(block, "from")
    area = (1, 1) if block.kind == "scale_channels" else (other.height, other.width)
    if more or (factors.channels, factors.height, factors.width) != (other.channels, *area):
        raise block.error(f"should name one layer that {factors} can weigh, not {other}", "from")
    name = graph.add("Mul", other.name, factors.name)
    return replace(other, name=_activate(graph, block, name, "linear"))


def _upsample(graph: Graph, block: Block) -> Tensor:
    source = graph.previous(block)
    stride = block.integer("stride", 2, most=32)
    name = graph.add(
        "Resize",
        source.name,
        "",
        graph.floats([1, 1, stride, stride]),
        mode="nearest",
        coordinate_transformation_mode="asymmetric",
        nearest_mode="floor",
    )
    return Tensor(name, source.channels, source.height * stride, source.width * stride)


LAYERS: dict[str, Callable[[Graph, Block], Tensor]] = {
    "convolutional": _convolutional,
    "maxpool": _maxpool,
    "avgpool": _avgpool,
    "route": _route,
    "shortcut": _shortcut,
    "scale_channels": _product,
    "sam": _product,
    "upsample": _upsample,
    "dropout": Graph.previous,
}
