import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from infida_base.errors import InputError
from infida_models.darknet.cfg import parse_cfg, read_cfg
from infida_models.darknet.conversion import convert, trace
from infida_models.darknet.keys import NEUTRAL, USED
from infida_models.runtime.devices import CPU
from infida_models.runtime.sessions import open_session
from tests.models.toys import CFG, seeded_weights


def nodes(cfg):
    return trace(cfg, cfg.size)[0].nodes


@pytest.mark.parametrize(
    "content",
    [
        CFG.encode("utf-8-sig"),
        CFG.encode("utf-16"),
        CFG.replace("[net]", "# 网络\n[net]").encode("gbk"),
        CFG.replace("\n", "\r\n").encode(),
        CFG.replace("=", " = ").upper().encode(),
        CFG.replace("size=3", "size=3 # small\n; old\nsize=3\nantialiasing=0").encode(),
        CFG.replace("[net]", "[network]\nbatch=1\nbatch=64").encode(),
    ],
)
def test_spellings_give_the_same_model(content, tmp_path):
    (tmp_path / "a.cfg").write_bytes(content)
    assert nodes(read_cfg(tmp_path / "a.cfg")) == nodes(parse_cfg(CFG, "cfg"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[maxpool]", "[reorg]", r"line 14: \[reorg\]: this layer is not supported"),
        ("pad=1", "antialiasing=1", r"line 11: .* antialiasing: '1' changes the result"),
        ("pad=1", "share_index=0", "share_index: '0' changes the result"),
        ("filters=4", "filtres=4", "line 8: .*did you mean 'filters'"),
        ("filters=4", "filters=4\nfilters=5", "line 9: .*another value on line 8"),
        ("filters=4", "filters=four", "'four' is not a usable number"),
        ("leaky", "gelu", "line 12: .*'gelu' is not supported"),
        ("classes=2", "classes=3", "need filters=16 in the layer before, which has 14"),
        ("mask=0,1", "mask=1,2", "anchors from 0 to 1"),
        ("num=2", "num=3", "num=3 needs 6 numbers"),
        ("num=2", "num=2\nscale_x_y=1,05", "should be one number"),
        ("num=2", "num=2\nnew_coords=1", "needs activation=logistic"),
        ("num=2", "num=2\n[route]\nlayers=-2", "should end in"),
        ("num=2", "num=2\n[route]\nlayers=-1", "not an earlier layer"),
        ("[convolutional]\nfilters=14", "[route]\nlayers=0,1\n[conv]\nfilters=14", "cannot join"),
        ("channels=3", "channels=4", "3 for colour or 1 for grey"),
        ("[net]", "", "line 2: expected a Darknet cfg"),
    ],
)
def test_faults_are_named_with_their_line(old, new, message):
    with pytest.raises(InputError, match=message):
        nodes(parse_cfg(CFG.replace(old, new), "cfg"))


@given(st.text() | st.text("[]netconv=\n,-.#0123456789"))
def test_any_text_gives_a_clean_error(text):
    with pytest.raises(InputError):
        nodes(parse_cfg(text, "cfg"))


VALUES = st.integers(-3, 5).map(str) | st.sampled_from(["", "nan", "1e99", "0.5", "-1,-2", "mish"])
KEYS = sorted({key for keys in USED.values() for key in keys} | {*NEUTRAL})
LAYERS = st.sampled_from(sorted(USED)).flatmap(
    lambda kind: st.dictionaries(st.sampled_from(USED[kind] or KEYS), VALUES, max_size=3).map(
        lambda keys: "\n".join([f"[{kind}]", *(f"{k}={v}" for k, v in keys.items()), ""])
    )
)


@settings(max_examples=200)
@given(st.lists(LAYERS, min_size=1, max_size=2), st.none() | st.integers(0, CFG.count("\n")))
def test_a_changed_cfg_is_refused_or_runs_as_traced(tmp_path, layers, dropped):
    lines = CFG.replace("[maxpool]", "".join(layers) + "[maxpool]").split("\n")
    text = "\n".join(line for number, line in enumerate(lines) if number != dropped)
    with contextlib.suppress(InputError):
        cfg = parse_cfg(text, "cfg")
        head = trace(cfg, cfg.size)[1]
        model = convert(cfg, seeded_weights(cfg, tmp_path / "weights"), cfg.size)
        images = np.zeros((1, 3, 32, 32), np.float32)
        (output,) = open_session(model.SerializeToString(), CPU).run(None, {"images": images})
        assert output.shape == (1, head.rows, 5 + head.classes)
