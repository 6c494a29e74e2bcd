"""What the start of a model's graph shows about the pixels that it takes.

Many exports scale their own input. Exporters write that in many ways, so the operators are not
read: the model runs on plain colours, and we look at what reaches its first layer.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from infida_models.vision.preprocessing import Floats

# A first layer wants values of about 1, or else pixels from 0 to 255 less their mean. So a graph
# that shrinks its input takes 0 to 255, and one that stretches it takes 0 to 1.
_SHRINKS = 0.1
_STRETCHES = 1.5
_IMAGENET_MEAN = np.array([0.485, 0.456, 0.406])
_SAME_MEAN = 0.015


def shown_input(at_first_layer: Callable[[Floats], NDArray[Any]], depth: int) -> dict[str, Any]:
    """Return the keys of a variant's `input` that follow from how the graph scales the image.

    `at_first_layer` runs an image of one colour, and returns what reaches the first layer.
    """
    black = at_first_layer(np.zeros(depth, np.float32))
    gains = []
    means = []
    for colour in np.eye(depth, dtype=np.float32):
        change = at_first_layer(colour) - black
        # The other channels and any padding do not change.
        changed = abs(change) > abs(change).max() / 2
        if not changed.any():
            return {}
        gains.append(change[changed].mean())
        means.append(-black[changed].mean() / gains[-1])
    gain = float(np.mean(gains))
    mean = float(np.mean(means))
    if gain <= 0 or mean < -0.1:
        # The graph adds to the values, so they may be centred on 0 already.
        return {}
    if gain < _SHRINKS or mean > 32:
        shown = {"pixels": "0-255"}
        white = 255
    elif gain > _STRETCHES or 0.3 < mean < 0.7:
        shown = {"pixels": "0-1"}
        white = 1
    else:
        return {}
    if depth != 3:
        return shown
    # ImageNet's mean has more red than blue, which tells the order of the channels.
    for channels, step in (("rgb", 1), ("bgr", -1)):
        if np.allclose(np.divide(means, white), _IMAGENET_MEAN[::step], atol=_SAME_MEAN):
            shown["channels"] = channels
    return shown
