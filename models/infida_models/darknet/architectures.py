"""YOLOv4 and YOLOv4-tiny, written out as cfg text, so that only their weights are downloaded."""

from collections.abc import Callable, Iterable

_CLASSES = 80
_TINY_ANCHORS = (10, 14, 23, 27, 37, 58, 81, 82, 135, 169, 344, 319)
_FULL_ANCHORS = (12, 16, 19, 36, 40, 28, 36, 75, 76, 55, 72, 146, 142, 110, 192, 243, 459, 401)


class _Writer:
    """Each method appends layers and returns the number of the last."""

    def __init__(self, activation: str) -> None:
        self.activation = activation
        self._layers: list[str] = []

    def text(self) -> str:
        return "\n".join(["[net]\nwidth=416\nheight=416\nchannels=3", *self._layers])

    def add(self, kind: str, /, **keys: object) -> int:
        self._layers.append("\n".join([f"[{kind}]", *(f"{k}={v}" for k, v in keys.items())]))
        return len(self._layers) - 1

    def conv(self, filters: int, size: int, stride: int = 1) -> int:
        shape = {"filters": filters, "size": size, "stride": stride, "pad": 1}
        return self.add("convolutional", **shape, batch_normalize=1, activation=self.activation)

    def bottlenecks(self, filters: int, count: int) -> int:
        """Append `count` convolutions, which are narrow 1×1 and wide 3×3 in turn."""
        for number in range(count):
            if number % 2 == 0:
                self.conv(filters, 1)
            else:
                self.conv(2 * filters, 3)
        return len(self._layers) - 1

    def route(self, *layers: int) -> int:
        return self.add("route", layers=_listed(layers))

    def head(self, filters: int, anchors: tuple[int, ...], first: int, scale: float) -> int:
        self.conv(filters, 3)
        self.add("convolutional", filters=3 * (5 + _CLASSES), size=1, activation="linear")
        priors = {"anchors": _listed(anchors), "num": len(anchors) // 2}
        mask = _listed(range(first, first + 3))
        return self.add("yolo", **priors, mask=mask, classes=_CLASSES, scale_x_y=scale)


def _listed(numbers: Iterable[int]) -> str:
    return ",".join(map(str, numbers))


def _tiny() -> str:
    net = _Writer("leaky")
    net.conv(32, 3, stride=2)
    net.conv(64, 3, stride=2)
    for filters in (64, 128, 256):
        whole = net.conv(filters, 3)
        net.add("route", layers=whole, groups=2, group_id=1)
        half = net.conv(filters // 2, 3)
        net.route(net.conv(filters // 2, 3), half)
        fine = net.conv(filters, 1)
        net.route(whole, fine)
        net.add("maxpool", size=2, stride=2)
    net.conv(512, 3)
    coarse = net.conv(256, 1)
    net.head(512, _TINY_ANCHORS, 3, 1.05)
    net.route(coarse)
    net.conv(128, 1)
    net.route(net.add("upsample", stride=2), fine)
    net.head(256, _TINY_ANCHORS, 1, 1.05)
    return net.text()


def _cross_stage(net: _Writer, filters: int, width: int, residuals: int) -> int:
    start = net.conv(filters, 3, stride=2)
    bypass = net.conv(width, 1)
    net.route(start)
    last = net.conv(width, 1)
    for _ in range(residuals):
        net.conv(filters // 2, 1)
        net.conv(width, 3)
        last = net.add("shortcut", **{"from": last})
    net.route(net.conv(width, 1), bypass)
    return net.conv(filters, 1)


def _full() -> str:
    net = _Writer("mish")
    net.conv(32, 3)
    stages = ((64, 64, 1), (128, 64, 2), (256, 128, 8), (512, 256, 8), (1024, 512, 4))
    backbone = {stage[0]: _cross_stage(net, *stage) for stage in stages}

    net.activation = "leaky"
    pyramid = [net.bottlenecks(512, 3)]
    for size in (5, 9, 13):
        if len(pyramid) > 1:
            net.route(pyramid[0])
        pyramid.append(net.add("maxpool", size=size, stride=1))
    net.route(*reversed(pyramid))
    neck = {512: net.bottlenecks(512, 3)}
    for filters in (256, 128):
        net.conv(filters, 1)
        enlarged = net.add("upsample", stride=2)
        net.route(backbone[2 * filters])
        net.route(net.conv(filters, 1), enlarged)
        neck[filters] = net.bottlenecks(filters, 5)

    last = neck[128]
    net.head(256, _FULL_ANCHORS, 0, 1.2)
    for filters, first, scale in ((256, 3, 1.1), (512, 6, 1.05)):
        net.route(last)
        net.route(net.conv(filters, 3, stride=2), neck[filters])
        last = net.bottlenecks(filters, 5)
        net.head(2 * filters, _FULL_ANCHORS, first, scale)
    return net.text()


ARCHITECTURES: dict[str, Callable[[], str]] = {"yolov4-tiny": _tiny, "yolov4": _full}
