"""What limited a run, in plain words, and the command to try next."""

import shlex
from collections import Counter
from collections.abc import Sequence
from typing import Any, Literal

from infida_loadgen.sender import LATE_SECONDS, NOT_SENT
from infida_loadgen.tally import Tally

Limit = Literal["none", "models", "links", "nodes", "faults", "generator"]

NOTABLE_SHARE = 0.01
# Random arrivals overflow a queue now and then above this share of the capacity.
_SAFE_SHARE = 0.7
# Each key is a phrase in a refusal's reason, and its value is the limit that the phrase shows. Any
# other reason counts as a fault.
_SIGNS: dict[str, Limit] = {
    "is busy": "models",
    "has slowed down": "models",
    "longer to decode": "models",
    "cannot carry": "links",
    "is overloaded": "nodes",
    "as many uploads": "nodes",
}
_MEANINGS: dict[Limit, str] = {
    "none": "nothing: the network carried this load",
    "models": "the devices: every model on the requests' paths was busy",
    "links": "a link: it could not carry more images",
    "nodes": "a node: it held as many requests as it may",
    "faults": "a fault: requests failed, or found no model that works",
    "generator": "the generator: it could not keep to the schedule",
}


def limit_of(total: Tally) -> Limit:
    """Return the cause of most of the requests that had no answer, or that were sent late."""
    causes: Counter[Limit] = Counter()
    for reason, count in total.refusals.items():
        causes[next((kind for words, kind in _SIGNS.items() if words in reason), "faults")] += count
    for reason, count in total.failures.items():
        causes["generator" if reason == NOT_SENT else "faults"] += count
    if causes.total() > NOTABLE_SHARE * total.scheduled:
        return causes.most_common(1)[0][0]
    return "generator" if total.late > NOTABLE_SHARE * total.scheduled else "none"


def in_words(limit: Limit) -> str:
    return _MEANINGS[limit]


def notes(total: Tally, result: dict[str, Any]) -> list[str]:
    found = []
    if result["limit"] in ("models", "links", "nodes"):
        found.append(
            f"The network shed {total.shed / total.scheduled:.0%} of the requests. "
            f"Its capacity here is about {result['achieved_rps']:,.0f} rps."
        )
    if result["limit"] == "models" and not result["emulated"]:
        found.append(
            "To rehearse this rate without the hardware, stop the network and emulate GPUs: "
            "'infida up paper-2 --slot-seconds 2', then "
            f"'python loadgen/run.py --rps {_rounded(result['offered_rps'])} --warmup 60'."
        )
    if result["generator_is_bottleneck"]:
        found.append(
            f"The generator itself fell behind: it sent {total.late / total.scheduled:.0%} of the "
            f"requests over {LATE_SECONDS * 1000:.0f} ms late, and that delay is in the latencies. "
            "Give it cores of its own, or more --processes."
        )
    return found


def next_step(result: dict[str, Any], command: Sequence[str], url: str, processes: int) -> str:
    """Return a command and its purpose. `command` is the one that gave `result`."""
    limit = result["limit"]
    has_rate = not any(word.startswith("--traffic") for word in command)
    if limit == "generator":
        return _changed(command, "--processes", processes + 1) + "  # with one more sender"
    if limit == "faults" or not result["ok"] or not has_rate:
        return shlex.join(["infida", "status", "--url", url]) + "  # what each node reports"
    if limit == "none":
        rate = _rounded(2 * result["offered_rps"])
        return _changed(command, "--rps", rate) + "  # to look for its limit"
    rate = _rounded(_SAFE_SHARE * result["achieved_rps"])
    return _changed(command, "--rps", rate) + "  # a load that it should carry"


def _rounded(rps: float) -> str:
    return f"{max(float(f'{rps:.2g}'), 0.01):.10g}"


def _changed(command: Sequence[str], flag: str, value: object) -> str:
    kept = [
        word
        for before, word in zip(["", *command], command, strict=False)
        if flag not in (before, word.partition("=")[0])
    ]
    return shlex.join([*kept, flag, str(value)])
