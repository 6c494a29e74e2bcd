"""`infida keys` changes the network file in place, and keeps all else in it."""

import difflib

import pytest

from infida.cli import main
from infida.network import load_network
from infida.network.keys import NodeKey, client_check

REST = "tasks:\n  - {name: cats, models: yolov4, repository: cloud}  # The first.\n"
NODES = "# Our network.\nnodes:\n  - {name:   cloud}  # Ours.\n"
FILES = {
    "no clients": NODES + REST + "# The end.\n",
    "no last line break": NODES + REST.rstrip(),
    "an end mark": "---\n" + NODES + REST + "...\n",
    "blank": NODES + "clients:  # None yet.\n" + REST,
    "null": NODES + "Clients: null  # None yet.\n" + REST,
    "empty": NODES + "clients: []  # None yet.\n" + REST,
    "flow": NODES + "clients: [{name: a}, ]\n" + REST,
    "block": NODES + "clients:\n- name: a  # One.\n  rps: 2\n\n# Tasks.\n" + REST,
    "blocks": "nodes:\n    -   device: cpu\n        name: cloud  # Ours.\n"
    + REST
    + "clients:\n    -   name: 'no'\n        keys:\n            # Since May.\n"
    + f"            - {client_check(b'a')}\n        tasks:\n            - cats\n# The end.\n",
    "json": '{"nodes": [{"name": "cloud"}],\n'
    '"tasks": [{"name": "cats", "models": "yolov4", "repository": "cloud"}]}\n',
}


@pytest.fixture
def keys(tmp_path, capsys):
    def keys(command, *arguments, status=0):
        with pytest.raises(SystemExit) as exit:
            main(["keys", command, str(keys.file), *arguments])
        printed = capsys.readouterr()
        assert exit.value.code == status, printed.err
        return printed.out if status == 0 else printed.err + printed.out

    keys.file = tmp_path / "network.yaml"
    return keys


def only_adds(before, after):
    steps = difflib.SequenceMatcher(None, before, after, autojunk=False).get_opcodes()
    return {step[0] for step in steps} == {"equal", "insert"}


@pytest.mark.parametrize("text", FILES.values(), ids=FILES)
def test_a_client_is_added_rotated_and_retired_in_any_layout(keys, text):
    keys.file.write_text(text)
    printed = [keys("client", "no"), keys("client", "no", "--rps=2.5")]
    assert only_adds(text.replace("null", ""), keys.file.read_text())
    printed.append(keys("client", "no", "--task=cats"))
    checks = tuple(client_check(key.removesuffix("\n").encode()) for key in printed)
    client = load_network(keys.file).spec.clients[-1]
    assert (client.name, client.tasks, client.rps) == ("no", ("cats",), 2.5)
    assert client.keys[-3:] == checks
    keys("retire", "no")
    assert load_network(keys.file).spec.clients[-1].keys == checks[-1:]


@pytest.mark.parametrize("text", FILES.values(), ids=FILES)
def test_a_nodes_key_is_added_rotated_and_retired_and_the_fingerprint_stays(keys, text):
    keys.file.write_text(text)
    before = load_network(keys.file).fingerprint
    checks = tuple(NodeKey(keys("node", "cloud").removesuffix("\n")).check for _ in range(2))
    assert only_adds(text, keys.file.read_text())
    assert load_network(keys.file).nodes["cloud"].keys == checks
    keys("retire", "cloud")
    after = load_network(keys.file)
    assert (after.nodes["cloud"].keys, after.fingerprint) == (checks[1:], before)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_encoding_the_line_ends_the_mode_and_a_link_stay(keys, tmp_path, encoding):
    real, text = tmp_path / "real.yaml", ("# Café 🙂\n" + NODES + REST).replace("\n", "\r\n")
    real.write_bytes(text.encode(encoding))
    real.chmod(0o640)
    keys.file.symlink_to(real)
    keys("client", 'a: "b" #é')
    assert real.read_bytes().startswith(text.encode(encoding))
    assert (keys.file.is_symlink(), real.stat().st_mode & 0o777) == (True, 0o640)
    assert load_network(real).spec.clients[0].name == 'a: "b" #é'


@pytest.mark.parametrize(
    ("clients", "arguments", "words"),
    [
        ("[]", ["client", "a", "--task=cast"], "did you mean 'cats'?"),
        ("[]", ["client", " "], "left as it was"),
        ("[]", ["node", "clod"], "did you mean 'cloud'?"),
        ("[]", ["retire", "a"], "no client or node named 'a'"),
        ("[&a {name: a}, {<<: *a, name: b}]", ["client", "a"], "left as it was"),
        ("[{name: a}, {name: a}]", ["client", "a"], "line 6: clients[1].name"),
        ("[{name: a, tasks: [mice]}]", ["client", "a"], "line 6: clients[0].tasks"),
        ("[{name: a, keys: [infida-client-abc]}]", ["client", "a"], "never a key"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(keys, clients, arguments, words):
    keys.file.write_text(text := f"{NODES}{REST}clients: {clients}\n")
    message = keys(*arguments, status=2)
    assert words in message and "infida-client-" not in message
    assert (keys.file.read_text(), [*keys.file.parent.iterdir()]) == (text, [keys.file])
