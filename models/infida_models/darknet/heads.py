"""Darknet's output layers. Boxes are decoded in the graph, so the ONNX file needs no cfg."""

from dataclasses import dataclass

import numpy as np

from infida_models.darknet.cfg import Block
from infida_models.darknet.graph import Graph

_MAX_ROWS = 4_000_000


@dataclass(frozen=True)
class Head:
    name: str
    classes: int
    rows: int | None
    """This is the number of boxes. It is None for a classifier."""


def softmax(graph: Graph, block: Block) -> Head:
    source = graph.previous(block)
    if (source.height, source.width) != (1, 1):
        raise block.error(f"needs one value a class, not {source}; put [avgpool] before it")
    return Head(graph.add("Softmax", graph.add("Flatten", source.name)), source.channels, None)


def yolo(graph: Graph, block: Block) -> Head:
    """Add the nodes that decode a `[yolo]` layer into one row for each box, cell by cell.

    A row holds the centre and the sides in input pixels, the objectness and the class scores.
    """
    source = graph.previous(block)
    anchors = _anchors(block)
    classes = block.integer("classes", 20)
    columns = 5 + classes
    rows = source.height * source.width * len(anchors)
    if source.channels != len(anchors) * columns:
        raise block.error(
            f"{classes} classes and {len(anchors)} anchors need filters="
            f"{len(anchors) * columns} in the layer before, which has {source.channels}",
            "classes",
        )
    if rows > _MAX_ROWS:
        raise block.error(f"would give {rows:,} boxes an image; check the strides")
    squared = block.flag("new_coords")
    if squared and not source.name.startswith("sigmoid"):
        raise block.error("needs activation=logistic in the layer before", "new_coords")
    cells = graph.add("Transpose", source.name, perm=[0, 2, 3, 1])
    raw = graph.add("Reshape", cells, graph.integers(0, rows, columns))
    unit = raw if squared else graph.add("Sigmoid", raw)

    stretch = block.number("scale_x_y", 1)
    stride = np.array([graph.image.width / source.width, graph.image.height / source.height])
    corners = np.indices((source.height, source.width))[::-1].reshape(2, -1).T
    origins = (corners.repeat(len(anchors), axis=0) - (stretch - 1) / 2) * stride
    offsets = graph.add("Mul", graph.slice(unit, 2, 0, 2), graph.floats(stretch * stride))
    centres = graph.add("Add", offsets, graph.floats(origins))

    growth = graph.slice(raw, 2, 2, 4)
    growth = graph.add("Mul", growth, growth) if squared else graph.add("Exp", growth)
    priors = np.tile(anchors, (len(corners), 1)) * (4 if squared else 1)
    sides = graph.add("Mul", growth, graph.floats(priors))
    scores = graph.slice(unit, 2, 4, columns)
    return Head(graph.add("Concat", centres, sides, scores, axis=2), classes, rows)


def _anchors(block: Block) -> list[list[float]]:
    """Return the width and the height of each anchor that this head's mask picks."""
    sides = block.numbers("anchors")
    count = block.integer("num", 1)
    if len(sides) != 2 * count or min(sides) < 0:
        raise block.error(
            f"num={count} needs {2 * count} numbers, none negative; found {len(sides)}", "anchors"
        )
    mask = block.integers("mask") if "mask" in block.values else range(count)
    if not all(0 <= number < count for number in mask):
        raise block.error(f"should pick anchors from 0 to {count - 1}", "mask")
    return [sides[2 * number : 2 * number + 2] for number in mask]
