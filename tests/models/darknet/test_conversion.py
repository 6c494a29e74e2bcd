"""OpenCV's own Darknet reader is the oracle."""

import re

import cv2
import numpy as np
import pytest

from infida_models.darknet.architectures import ARCHITECTURES
from infida_models.darknet.cfg import parse_cfg, read_cfg
from infida_models.darknet.conversion import convert, trace
from infida_models.runtime.devices import CPU
from infida_models.runtime.sessions import open_session
from tests.models.toys import CFG, seeded_weights

pytestmark = pytest.mark.untimed

SIZE = (96, 64)


def run(cfg, weights, images):
    model = convert(cfg, weights, images.shape[:1:-1])
    return open_session(model.SerializeToString(), CPU).run(None, {"images": images})[0]


def noise(size, count=1):
    return np.random.default_rng(1).random((count, 3, size[1], size[0]), np.float32)


def opencv(text, weights, images, folder):
    (folder / "oracle.cfg").write_text(text.replace("[yolo]", "[yolo]\nthresh=0.001"))
    net = cv2.dnn.readNetFromDarknet(str(folder / "oracle.cfg"), str(weights))
    net.setInput(images)
    return np.concatenate(net.forward(net.getUnconnectedOutLayersNames()))


def assert_agrees(cfg_path, weights, folder):
    cfg = read_cfg(cfg_path)
    images = noise(cfg.size)
    ours, theirs = (
        run(cfg, weights, images)[0],
        opencv(cfg_path.read_text(), weights, images, folder),
    )
    assert np.ptp(theirs[:, 4]) > 1e-3, "the weights should give a signal to compare"
    np.testing.assert_allclose(ours[:, :4] / (cfg.size * 2), theirs[:, :4], rtol=2e-3, atol=1e-4)
    np.testing.assert_allclose(ours[:, 4], theirs[:, 4], atol=2e-4)
    np.testing.assert_allclose(ours[:, 5:] * ours[:, 4:5], theirs[:, 5:], atol=1.2e-3)


@pytest.mark.parametrize("name", ["yolo-fastest-1.1", "yolo-fastest-1.1-xl"])
def test_trained_models_agree_with_opencv(data, name, tmp_path):
    folder = data / "yolo-fastest"
    assert_agrees(folder / f"{name}.cfg", folder / f"{name}.weights", tmp_path)


@pytest.mark.parametrize(("classes", "line_end"), [(80, "\n"), (1, "\r\n"), (3, "\r\n")])
@pytest.mark.parametrize(
    "name",
    [
        "yolov4-tiny-custom",
        "yolov4-tiny-3l",
        pytest.param("yolov4", marks=pytest.mark.slow),
        pytest.param("yolov4-csp", marks=pytest.mark.slow),
    ],
)
def test_seeded_models_agree_with_opencv(data, name, classes, line_end, tmp_path):
    text = (data / "darknet" / f"{name}.cfg").read_text()
    text = text.replace("classes=80", f"classes={classes}")
    text = text.replace("filters=255", f"filters={3 * (5 + classes)}")
    text = re.sub(
        r"height=\d+", f"height={SIZE[1]}", re.sub(r"width=\d+", f"width={SIZE[0]}", text)
    )
    path = tmp_path / "model.cfg"
    path.write_text(text, newline=line_end)
    weights = seeded_weights(read_cfg(path), tmp_path / "model.weights")
    assert_agrees(path, weights, tmp_path)
    weights.unlink()


CONV = "[convolutional]\nbatch_normalize=1\nsize=3\npad=1\nfilters={}\nactivation={}\n"


@pytest.mark.parametrize(
    "layers",
    [
        *(CONV.format(4, name) for name in ("mish", "swish", "relu", "logistic", "tanh")),
        CONV.format(4, "leaky") + "groups=2\n",
        "[maxpool]\nsize=2\nstride=1\n",
        "[maxpool]\nsize=5\nstride=2\n[upsample]\nstride=2\n",
        CONV.format(6, "leaky") + "[shortcut]\nfrom=-2\nactivation=linear\n",
        CONV.format(2, "leaky") + "[shortcut]\nfrom=-2\nactivation=leaky\n",
        CONV.format(4, "leaky") + "[route]\nlayers=-1\ngroups=2\ngroup_id=1\n",
        CONV.format(4, "logistic") + "[sam]\nfrom=-2\n",
        "[avgpool]\n" + CONV.format(4, "logistic") + "[scale_channels]\nfrom=-3\n",
    ],
)
def test_each_layer_agrees_with_opencv(layers, tmp_path):
    path = tmp_path / "model.cfg"
    path.write_text(CFG.replace("[maxpool]", layers + "[maxpool]"))
    assert_agrees(path, seeded_weights(read_cfg(path), tmp_path / "model.weights"), tmp_path)


def test_new_coords_agree_with_opencv(tmp_path):
    path = tmp_path / "model.cfg"
    path.write_text(CFG.replace("linear", "logistic") + "new_coords=1\nscale_x_y=2\n")
    assert_agrees(path, seeded_weights(read_cfg(path), tmp_path / "model.weights"), tmp_path)


def test_a_classifier_agrees_with_opencv(tmp_path):
    text = CFG.partition("[yolo]")[0] + "[avgpool]\n[softmax]\ngroups=1\n"
    cfg, images = parse_cfg(text + "[cost]\ntype=sse\n", "cfg"), noise((32, 32))
    weights = seeded_weights(cfg, tmp_path / "model.weights")
    expected = opencv(text, weights, images, tmp_path).ravel()
    np.testing.assert_allclose(run(cfg, weights, images)[0], expected, atol=1e-5)


def test_a_batch_gives_what_its_images_give_alone(tmp_path):
    cfg, images = parse_cfg(CFG, "cfg"), noise(SIZE, 3)
    weights = seeded_weights(cfg, tmp_path / "model.weights")
    alone = [run(cfg, weights, image[None])[0] for image in images]
    np.testing.assert_allclose(run(cfg, weights, images), alone, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "official", "size"),
    [("yolov4", "yolov4", 257_717_640), ("yolov4-tiny", "yolov4-tiny-custom", 24_251_276)],
)
def test_built_in_architectures_are_the_official_ones(data, name, official, size):
    # The template for custom tiny models differs from the released model in this mask alone.
    text = (data / "darknet" / f"{official}.cfg").read_text()
    text = text.replace("mask = 0,1,2", "mask = 1,2,3") if "tiny" in name else text
    ours, theirs = (trace(parse_cfg(t, name), SIZE)[0] for t in (ARCHITECTURES[name](), text))
    assert ours.nodes == theirs.nodes
    assert ours.constants == theirs.constants
    assert 20 + 4 * sum(kernel.floats for kernel in ours.kernels) == size
