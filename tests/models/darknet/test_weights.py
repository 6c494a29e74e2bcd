import contextlib
import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from infida_base.errors import InputError
from infida_models.darknet.weights import Kernel, read_weights

KERNELS = [Kernel("a", 7, (1, 2, 1, 1), normalised=True)]
HEADER = struct.pack("<3iq", 0, 2, 5, 0)


def floats(bias=1, scale=6, mean=2, variance=9):
    return struct.pack("<6f", bias, scale, mean, variance, 1, -1)


def read(tmp_path, content):
    (tmp_path / "a.weights").write_bytes(content)
    return list(read_weights(tmp_path / "a.weights", KERNELS))


@pytest.mark.parametrize("header", [HEADER, struct.pack("<4i", 0, 1, 0, 0)])
def test_batch_norm_is_folded_under_either_header(tmp_path, header):
    ((weights, biases),) = read(tmp_path, header + floats())
    assert weights.ravel() == pytest.approx([2, -2], abs=1e-5)
    assert biases == pytest.approx([-3], abs=1e-5)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (HEADER[:7] + b"x", "cut off inside its header"),
        (HEADER + floats()[:-4], "40 bytes and the cfg needs 44. Probably it is cut off"),
        (HEADER + floats() * 2, "another cfg or another number of classes"),
        (HEADER + floats(variance=-1), "negative variances for the convolution on line 7"),
        (HEADER + floats(bias=np.nan), "not finite"),
        (b"\n<!DOCTYPE html><html>", "a web page"),
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:0", "Git LFS pointer"),
        (b"PK\x03\x04" + bytes(40), "PyTorch checkpoint"),
        (b"not weights, whatever the name", "not a Darknet weights file"),
    ],
)
def test_faults_are_named(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


@given(st.binary(max_size=60) | st.binary(min_size=24, max_size=24).map(HEADER.__add__))
def test_any_bytes_give_a_clean_error_or_finite_weights(tmp_path, content):
    with contextlib.suppress(InputError):
        ((weights, biases),) = read(tmp_path, content)
        assert np.isfinite([*weights.ravel(), *biases]).all()
