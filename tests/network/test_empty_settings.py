"""An empty setting never grants more, and `check` says what a change needs."""

import gzip

import pytest
import yaml

from infida.cli import main
from infida.network import load_network
from infida.network.keys import new_node_key
from infida_base.errors import InputError
from tests.keyed_chain import Chain, chain, edited
from tests.live import CATALOG

FILE = f"""\
catalog: paper
runtime: emulated
nodes:
  - name: cloud
    device: titan-rtx
    keys: [{new_node_key()[1]}]
tasks:
  - name: cats
    models: yolov4
    repository: cloud
    stay_at_site: false
clients:
  - name: door
    keys: [sha256:{"a" * 64}]
    rps: 5
    tasks: [cats]
"""


def emptied(tmp_path, key, spelling):
    head, _, rest = FILE.partition(f" {key}:" if key != "clients" else "\nclients:")
    tail = "" if key == "clients" else rest.partition("\n")[2]
    path = tmp_path / "network.yaml"
    path.write_text(f"{head}{' ' if key != 'clients' else chr(10)}{key}: {spelling}\n{tail}")
    return path


@pytest.fixture
def check(capsys):
    def check(*arguments):
        with pytest.raises(SystemExit) as end:
            main(["check", *map(str, arguments)])
        printed = capsys.readouterr()
        assert end.value.code == 0, printed.err
        return printed.out + printed.err

    return check


@pytest.mark.parametrize(
    ("key", "is_closed", "line"),
    [
        ("tasks", lambda spec: spec.clients[0].tasks == (), 16),
        ("clients", lambda spec: bool(spec.clients) and not spec.clients[0].keys, 12),
        ("keys", lambda spec: spec.nodes[0].is_shut_out, 6),
        ("stay_at_site", lambda spec: spec.tasks[0].stay_at_site, 11),
    ],
)
@pytest.mark.parametrize("spelling", ["", "# - gone", "null"])
def test_a_blank_closes_and_null_is_warned_of(tmp_path, check, key, is_closed, line, spelling):
    path = emptied(tmp_path, key, spelling)
    assert is_closed(load_network(path).spec) == (spelling != "null")
    assert f"line {line}: " in (printed := check(path)) and f"{key}: it is empty" in printed


def test_a_blank_rate_is_warned_of(tmp_path, check):
    assert "rps: it is empty, so the client has no limit" in check(emptied(tmp_path, "rps", ""))


def test_a_client_with_no_task_gets_none_also_at_a_follower(tmp_path):
    network = chain()
    network["clients"][2]["tasks"] = "BLANK"
    with Chain(tmp_path, follows={"b": "cloud"}) as net:
        (path := tmp_path / "blank.yaml").write_text(yaml.dump(network).replace("BLANK", ""))
        net.world.machines["cloud"].disk.network = load_network(path)
        net.run(10)
        for target in "/infer", "/infer?task=cats":
            assert "lists no task" in net.as_client("door", "cloud", target).json()["error"]
            assert net.as_client("door", "b", target).status_code == 401


def test_a_key_can_be_added_to_a_blank_list(tmp_path, capsys):
    path = emptied(tmp_path, "keys", "")
    with pytest.raises(SystemExit):
        main(["keys", "node", str(path), "cloud"])
    [node] = load_network(path).spec.nodes
    assert len(node.keys) == 1 and not node.is_shut_out


def test_an_operator_with_only_some_tasks_is_refused(tmp_path):
    (path := tmp_path / "network.yaml").write_text(FILE + "    operator: true\n")
    with pytest.raises(InputError, match=r"line 16.*an operator sees every task"):
        load_network(path)


def test_check_says_beforehand_what_needs_a_restart(tmp_path, check):
    def against(network):
        (tmp_path / "new.yaml").write_text(yaml.dump(network))
        return check(tmp_path / "new.yaml", "--against", tmp_path / "old.yaml")

    (tmp_path / "catalog.yaml").write_text(yaml.dump(CATALOG))
    (tmp_path / "old.yaml").write_text(yaml.dump(chain()))
    printed = against(edited(chain(), hub=None, a={"memory_mb": 100}))
    assert "No node needs a restart." in printed and "Stop hub." in printed
    assert "at once in any case: the removal of the node 'hub'." in printed
    assert "Restart a, b, for the changed threads." in against(
        edited(chain(), a={"threads": 2}, b={"threads": 1})
    )
    assert "and 2 more nodes, for the changed compute" in against(chain(compute="per-model"))


def test_a_packed_file_loads_and_a_damaged_one_is_named(tmp_path):
    (path := tmp_path / "network.yaml").write_bytes(packed := gzip.compress(FILE.encode()))
    assert load_network(path).spec.clients[0].rps == 5
    path.write_bytes(packed[:-9])
    with pytest.raises(InputError, match="damaged gzip"):
        load_network(path)
