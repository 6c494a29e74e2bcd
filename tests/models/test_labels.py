import json

import pytest

from infida_base.errors import InputError
from infida_models.labels import COCO, comparable
from infida_models.names_files import read_class_names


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
        '["no",\n"caf\\u00e9 table"]',
        "\ufeff ['no', 'café table']\r\n",
        "{1: 'café table',\n 0: 'no'}",
        '{"0": ["n01440764", "no"], "1": ["n01443537", "café table"]}',
        '{"café table": 1, "no": 0}',
        '{"trained": true, "id2label": {"0": "no", "1": "café table"}}',
    ],
)
def test_spellings_give_the_same_names(tmp_path, content):
    assert read(tmp_path, content) == ("no", "café table")


@pytest.mark.parametrize("text", ["names: [no, 010]", "nc: 2\nnames:\n  1: 010\n  0: no\n"])
def test_a_data_file_gives_its_names(tmp_path, text):
    assert read(tmp_path, text, "data.yaml") == ("no", "010")


def test_tensorflows_label_map_counts_from_one_and_has_gaps(tmp_path):
    text = 'item {\n name: "/m/01"\n id: 1\n display_name: "cat"\n}\nitem { id: 3 name: \'dog\' }'
    assert read(tmp_path, text, "a.pbtxt") == ("background", "cat", "N/A", "dog")


@pytest.mark.parametrize(
    "names", [("0", "1"), ("30 limit", "50 limit"), ("1 euro", "2 euro"), ("[none]", "a")]
)
def test_numbers_in_names_stay(tmp_path, names):
    assert read(tmp_path, "\n".join(names)) == names


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("\n\n", "is empty"),
        ('["a", "b"', "should list the class names"),
        ('{"1": "a", "2": "b"}', "number them from 0"),
        ('[{"id": 0, "name": "a"}]', "should list the class names"),
        ("item { id: 1 name: 'a' }\nitem { id: 1 name: 'b' }", "item 2 needs"),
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
