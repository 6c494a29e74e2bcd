"""Which form of the `demo` preset can run here."""

from infida_base.errors import InputError
from infida_base.progress import note

_WITHOUT_YOLOV4 = (
    "note: YOLOv4 cannot be downloaded from GitHub, so the demo runs DETR, at about one request a "
    "second (--rps 1); to add YOLOv4, run infida models pull --from yolov4-tiny.weights or set "
    "INFIDA_WEIGHTS"
)


def runnable_source(source: str) -> str:
    """Return `demo-detr` in place of `demo` if only DETR's weights are available.

    Return any other source unchanged.
    """
    if source != "demo":
        return source
    from infida.network import load_network
    from infida_models.releases import DETR, TINY
    from infida_models.storage.store import ModelStore

    store = ModelStore()
    if any(
        store.locate(v) for v in load_network(source).variants("objects") if v.built_in == TINY.name
    ):
        return source
    try:
        store.pull(TINY, again=False)
    except InputError as no_yolov4:
        try:
            store.pull(DETR, again=False)
        except InputError as error:
            raise InputError(f"{no_yolov4}. DETR cannot take its place: {error}") from error
        note(_WITHOUT_YOLOV4)
        return "demo-detr"
    return source
