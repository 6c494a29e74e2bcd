"""Making a converted Darknet detector take inputs of any size.

Its layers work at any size. Only the decoding of its boxes is tied to one: for each output layer,
the file has the number of boxes, and a table each of the cells' places and of the anchors. Here the
number is set free, and the tables become inputs. Like `byte_input`, this changes a scratch copy,
because nodes of other releases share the stored file.
"""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from infida_base.errors import InputError
from infida_models.runtime import onnx_fields as fields
from infida_models.runtime.protobuf import Field, encoded, tag, whole
from infida_models.vision.framing import Size

_CONSTANT = re.compile(r"constant_(\d+)")
_DTYPES = {number: name for name, number in fields.TYPES.items()}
_ANY_LENGTH = -1


class _Constant(NamedTuple):
    number: int
    name: str
    values: NDArray[Any]
    field: Field


class _OutputLayer:
    def __init__(self, places: _Constant, anchors: _Constant, size: Size) -> None:
        """`size` is the input for which the two tables were made."""
        self._names = places.name, anchors.name
        self._first_place = places.values[0]
        count = int((places.values == self._first_place).all(axis=1).sum())
        self._anchors = anchors.values[:count]
        cells = [len(np.unique(places.values[:, axis])) for axis in (0, 1)]
        self._stride = np.divide(size, cells)

    def tables(self, size: Size) -> dict[str, NDArray[Any]]:
        columns, rows = np.ceil(size / self._stride).astype(int)
        corners = np.indices((rows, columns))[::-1].reshape(2, -1).T * self._stride
        places = corners.repeat(len(self._anchors), axis=0) + self._first_place
        tables = places.astype(self._first_place.dtype), np.tile(self._anchors, (len(corners), 1))
        return dict(zip(self._names, map(np.ascontiguousarray, tables), strict=True))


class Grids:
    """This gives the further inputs that a freed model needs. Any other model needs none."""

    def __init__(self, layers: Sequence[_OutputLayer] = ()) -> None:
        self._layers = layers
        self.inputs = lru_cache(maxsize=16)(self._inputs)

    def _inputs(self, size: Size) -> dict[str, NDArray[Any]]:
        return {name: table for each in self._layers for name, table in each.tables(size).items()}


def free_sides(copy: IO[bytes], size: Size) -> Grids:
    """Change the file, which was made for `size`. Raise InputError if it is another model."""
    graph = whole(copy).find(fields.MODEL_GRAPH)[0]
    constants = _constants(graph)
    tables = [each for each in constants if each.values.shape[1:] == (2,)]
    boxes = {len(table.values) for table in tables}
    reshapes = [each for each in constants if each.values.shape == (3,) and each.values[1] in boxes]
    if not reshapes or len(tables) % 2:
        raise InputError("it takes images of one size")
    added = b""
    for reshape in reshapes:
        (content,) = reshape.field.find(fields.TENSOR_BYTES)
        copy.seek(content.start + reshape.values.itemsize)
        copy.write(np.int64(_ANY_LENGTH).tobytes())
    for table in tables:
        declaration = fields.value(table.name, table.values.dtype.name, (None, 2))
        added += encoded(fields.GRAPH_INPUT, declaration)
    (output,) = graph.find(fields.GRAPH_OUTPUT)
    declaration = fields.value(output.find(fields.NAME)[0].read().decode(), "float32", [None] * 3)
    added += encoded(fields.GRAPH_OUTPUT, declaration)
    # The recorded shapes of the inner values hold only for the old size.
    for field in (output, *(table.field for table in tables), *graph.find(fields.GRAPH_VALUE)):
        copy.seek(field.tag_at)
        copy.write(tag(fields.GRAPH_UNUSED))
    copy.seek(0, 2)
    copy.write(encoded(fields.MODEL_GRAPH, added))
    return Grids(
        [_OutputLayer(*pair, size) for pair in zip(tables[::2], tables[1::2], strict=True)]
    )


def _constants(graph: Field) -> list[_Constant]:
    """Return the constants that `darknet.conversion` has written, in the order of their writing."""
    found = []
    for tensor in graph.find(fields.GRAPH_WEIGHTS):
        name = tensor.find(fields.TENSOR_NAME)[0].read().decode()
        if (match := _CONSTANT.fullmatch(name)) and (content := tensor.find(fields.TENSOR_BYTES)):
            dtype = _DTYPES[tensor.find(fields.TENSOR_TYPE)[0].value]
            sides = [side.value for side in tensor.find(fields.TENSOR_SIDES)]
            values = np.frombuffer(content[0].read(), dtype).reshape(sides)
            found.append(_Constant(int(match[1]), name, values, tensor))
    return sorted(found, key=lambda constant: constant.number)
