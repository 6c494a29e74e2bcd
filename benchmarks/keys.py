"""What 1,000 client keys cost a node, with the model that does nothing. Every key is in use."""

from functools import partial
from statistics import median

from benchmarks.driving import NO_WORK, alone, in_turn, nodes, ratio, saturate
from infida.network.keys import new_client_key
from tests.live import JPEG, chain

keys = dict(new_client_key() for _ in range(1000))
clients = [{"name": f"app-{n}", "keys": [check]} for n, check in enumerate(keys.values())]
network = alone(chain(slot_seconds=2))
with (
    nodes(network, catalog=NO_WORK) as plain,
    nodes(network | {"clients": clients}, catalog=NO_WORK) as keyed,
):
    # The node without keys gets a header too, so that wrk does the same work for both.
    shown = {"none": (plain, [*keys][:1]), "1,000": (keyed, [*keys])}
    rivals = {
        name: partial(saturate, f"{cluster.url('cloud')}/infer", JPEG, 64, 2, keys=sent)
        for name, (cluster, sent) in shown.items()
    }
    in_turn(rivals, 1)
    rates = in_turn(rivals, 10)
for name, each in rates.items():
    print(f"With {name}: {median(each):,.0f} rps")
print(f"1,000 keys over none: {ratio(rates['1,000'], rates['none'])}")
