import json

import pytest

from infida_base.errors import InputError
from infida_models.labels import COCO, comparable, read_class_names


def read(tmp_path, content, name="a.names"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_class_names(tmp_path / name)


def test_darknets_names_get_cocos_spelling(data):
    categories = json.loads((data / "coco" / "instances.json").read_text())["categories"]
    assert read_class_names(data / "darknet" / "coco.names") == COCO
    assert tuple(category["name"] for category in categories) == COCO


@pytest.mark.parametrize(
    "content",
    [
        "no\ncafé table",
        "\ufeffno \r\n\r\ncafé\xa0table\r\n\r\n",
        "no\ncafé table\n".encode("utf-16"),
        '"no"\n"café table"\n',
        "0,no, nay\n1,café table\n",
        "1: no\n2: café table\n",
        "0 no\n1 café table\n",
        "n01440764 no, nay\nn01443537 café table\n",
    ],
)
def test_spellings_give_the_same_names(tmp_path, content):
    assert read(tmp_path, content) == ("no", "café table")


@pytest.mark.parametrize("text", ["names: [no, 010]", "nc: 2\nnames:\n  1: 010\n  0: no\n"])
def test_a_data_file_gives_its_names(tmp_path, text):
    assert read(tmp_path, text, "data.yaml") == ("no", "010")


@pytest.mark.parametrize("names", [("0", "1"), ("30 limit", "50 limit"), ("1 euro", "2 euro")])
def test_numbers_in_names_stay(tmp_path, names):
    assert read(tmp_path, "\n".join(names)) == names


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("\n\n", "is empty"),
        ("0,a\n2,b\n", "line 2: expected class number 1, found 2"),
        ("a\nb\x07\n", "line 2: this is no class name"),
        ("café\n".encode("cp1252"), "line 1: the text is not UTF-8"),
    ],
)
def test_faults_are_named(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_names_typed_on_a_mac_compare_equal():
    assert comparable("Cafe\u0301_Dog") == comparable("café dog")
