"""Each test is one "cannot" of docs/keys.md, and the last test keeps the two in step."""

import re

import orjson
import pytest

from infida.network.keys import ANY_NODE, status_statement
from infida.node.config.credentials import Credentials
from infida.node.config.node_client import PROOF_SECONDS
from infida.node.status.messages import pack
from tests.fleets import STATUS
from tests.keyed_chain import KEYS, Chain, chain, edited
from tests.live import JPEG, ROOT

FORWARDED = {"x-infida-rtt-ms": "1", "x-infida-left-ms": "5000"}


def recorded(net, sender, receiver):
    """The headers that a proxy's log has for one request."""
    heads = []
    net.world.wires.on_write = lambda *hop: hop[:2] == (sender, receiver) and heads.append(hop[2])
    net.until(lambda: net.as_client("till", sender) and heads)
    return dict(re.findall(r"\r\n(x-infida-(?:node|proof)): ([^\r]*)", heads[-1].decode("latin-1")))


def forward(net, node, headers, sender="a"):
    target = f"/peer/infer?via={sender}"
    return net.request(node, "POST", target, JPEG, **headers, **FORWARDED).status_code


def old_proof(name, receiver):
    return Credentials(name, None, KEYS[name]).headers_for(receiver)


def summary(**status):
    return {"age_seconds": 0, "valid_seconds": 600, "stamp": 1, "status": STATUS | status}


def test_use_a_client_key_or_open_a_dashboard(tmp_path):
    with Chain(tmp_path) as net:
        part = net.as_node("b", "cloud", "/peer/network", receiver=ANY_NODE).json()
        checks = re.findall(r"(?:sha256|ed25519):(\w+)", str(part))
        assert len(checks) == 6 and net.as_client("ops", "a", "/status").status_code == 200
        for text in (prefix + check for check in checks for prefix in ("", "sha256:")):
            assert net.as_client(text, "a", "/status").status_code == 401
        assert net.as_node("b", "a", "/status").status_code == 401


def test_call_as_another_node(tmp_path):
    with Chain(tmp_path) as net:
        assert net.as_node("a", "cloud").status_code == 200
        assert net.as_node("a", "cloud", key="hub").status_code == 401


def test_speak_for_a_node_that_is_not_at_or_below_its_site(tmp_path):
    def tell(**summaries):
        return net.as_node("b", "cloud", "/peer/summaries", pack(summaries))

    with Chain(tmp_path) as net:
        net.fault(kill="a")
        net.run(200)
        net.until(lambda: net.rows("cloud")["west"]["state"] == "ok")
        net.fault(kill="b")
        net.fault(kill="hub")
        assert tell(nodes={"a": summary()}).status_code == 403

        own = summary(upstream=[{"node": "west", "up": True}], refused={"a": "I say so"})
        net.run(11)
        nonce = tell(nodes={"b": own}).json()["nonce"]
        text = orjson.dumps(STATUS | {"problems": ["made up"]}).decode()
        for signer in "b", "west":
            signature = KEYS[signer].sign(status_statement("west", nonce, text))
            signed = {"west": {"nonce": nonce, "text": text, "signature": signature}}
            assert tell(carried={"west": summary(problems=["made up"])}, signed=signed).is_success
            net.run(1.1)
            rows = net.rows("cloud")
            assert (rows["west"]["problems"] == ["made up"]) == (signer == "west")
            assert rows["a"]["state"] == "offline"


def test_get_the_network_of_a_site_that_is_not_its_own(tmp_path):
    with Chain(tmp_path) as net:
        part = net.as_node("b", "cloud", "/peer/network", receiver=ANY_NODE).json()
        assert {node["name"] for node in part["network"]["nodes"]} == {"cloud", "west", "b"}
        assert net.request("cloud", "GET", "/peer/network", **recorded(net, "a", "hub")).is_error


def test_use_a_recorded_proof_at_another_node_or_after_ten_minutes(tmp_path):
    with Chain(tmp_path) as net:
        headers = recorded(net, "a", "hub")
        assert (forward(net, "hub", headers), forward(net, "cloud", headers)) == (200, 401)
        # The shop renews its proof meanwhile, and sends no image twice.
        stream = net.send(
            "a", 0.2, int(PROOF_SECONDS / 5), wait=False, headers={"x-api-key": "till"}
        )
        images = []
        net.world.wires.on_write = lambda *hop: (
            hop[:2] == ("a", "hub") and hop[2].endswith(JPEG) and images.append(hop[2])
        )
        net.run(PROOF_SECONDS / 2)
        assert forward(net, "hub", headers) == 200
        net.run(PROOF_SECONDS / 2)
        assert forward(net, "hub", headers) == 401
        assert stream.statuses == {200: len(stream)} and len(images) == len(stream)


def test_use_what_it_has_recorded_at_a_successor_with_a_new_key(tmp_path):
    with Chain(tmp_path) as net:
        headers = recorded(net, "a", "hub")
        successor = edited(chain(), hub={"keys": [KEYS["new"].check]})
        net.write(successor, nodes=["hub", "cloud", "west"])
        net.world.machines["hub"].key = KEYS["new"]
        net.fault(start="hub")
        net.run(10)
        assert forward(net, "hub", headers) == 401
        # The thief may pass on the successor's challenge. The shop signs only for a key it knows.
        assert "its key is none of those" in net.problems("a")
        net.write(successor)
        net.until(lambda: net.as_client("till", "a").json().get("path") == ["a", "hub", "cloud"])


def test_talk_a_node_back_to_the_old_proof(tmp_path, monkeypatch):
    with Chain(tmp_path) as net:
        for restarted in "hub", "a":
            net.fault(kill="a")
            net.fault(start=restarted)
            net.run(5)
            assert forward(net, "hub", old_proof("a", "hub")) == 401
        # A hub that sends no challenge looks like one of release 0.2.0.
        written = []
        monkeypatch.setattr("infida.api.keys.nodes.PROOF_HEADER", "x-unknown")
        net.world.wires.on_write = lambda *hop: hop[:2] == ("a", "hub") and written.append(hop[2])
        net.fault(start="a")
        net.run(30)
        assert written and not re.search(rb"x-infida-node: a ", b"".join(written))
        assert "no longer sends the old proof" in net.problems("a")


def test_use_an_old_proof_once_those_are_turned_off(tmp_path):
    with Chain(tmp_path) as net:
        # The hub stands between them, so the cloud has not seen this shop's new proof.
        net.fault(kill="a")
        net.world.machines["cloud"].disk.proofs._text = ""
        net.fault(start="cloud")
        net.run(5)
        assert forward(net, "cloud", old_proof("a", "cloud")) == 200
        net.write(edited(chain(accept_old_proofs=False), cloud={"threads": 3}))
        net.run(5)
        assert forward(net, "cloud", old_proof("a", "cloud")) == 401


@pytest.mark.parametrize("stolen", ["b", "hub"])
def test_call_any_node_that_has_the_changed_file(tmp_path, stolen):
    with Chain(tmp_path) as net:
        headers = recorded(net, stolen, "cloud")
        assert forward(net, "cloud", headers, stolen) == 200
        net.write(edited(chain(), **{stolen: None}))
        net.run(5)
        assert forward(net, "cloud", headers, stolen) == 401
        for receiver, path in ("cloud", "/peer/status"), (ANY_NODE, "/peer/network"):
            assert net.as_node(stolen, "cloud", path, receiver=receiver).status_code == 401


def test_change_the_state_of_any_node(tmp_path):
    with Chain(tmp_path) as net:
        net.fault(kill="b")
        net.run(200)
        before = {name: row["state"] for name, row in net.rows("cloud").items()}
        for name in "a", "b":
            assert net.request("cloud", "GET", "/peer/advert", **{"x-infida-node": name}).is_error
            assert net.as_node(name, "cloud", key="new").status_code == 401
        net.run(2)
        rows = net.rows("cloud")
        assert {name: row["state"] for name, row in rows.items()} == before
        assert (before["cloud"], before["b"]) == ("ok", "offline")
        assert "refuses a caller with its name" in rows["b"]["problems"][0]


def test_the_page_and_these_tests_name_the_same_things():
    page = (ROOT / "docs/keys.md").read_text()
    said = re.findall(r"^- It cannot ([^.:]+)", page, re.MULTILINE)
    assert len(said) == page.count("cannot")
    names = {"test_" + re.sub(r"\W+", "_", each.lower()) for each in said}
    own = "test_the_page_and_these_tests_name_the_same_things"
    assert names == {name for name in globals() if name.startswith("test_")} - {own}
