"""Lists the public surface of the installed infida, one line for each name.

`pin.py` runs this on the source of a release.
"""

import base64
import contextlib
import dataclasses
import enum
import inspect
import json
import sys
import tempfile
import typing
from pathlib import Path

import typer
from PIL import Image
from prometheus_client.parser import text_string_to_metric_families

import infida as package
from infida import placement
from infida.cli import build_app
from infida_loadgen.payloads import default_payload
from tests.cameras.parts import write_video
from tests.live import JPEG, PEER, Cluster, chain, infida, real_pair, until
from tests.models.toys import colour_model, plain
from tests.node.audits.test_audits import both, shops

# In these JSON objects the keys are the user's own names.
_USER_NAMES = {"edge", "cloud", "cats", "dogs", "colours", "custom", "server", "small", "large"}


def command_lines(command=None, name="infida"):
    command = command or typer.main.get_command(build_app([]))
    yield f"command {name}"
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    for position, argument in enumerate(arguments):
        yield f"argument {name} {position} {argument.name}"
    for option in command.params:
        for flag in option.opts if option not in arguments else ():
            yield f"flag {name} {flag}"
        if getattr(option, "envvar", None):
            yield f"variable {name} {option.envvar}"
        for choice in _choices(option.type_descriptor.annotation):
            yield f"choice {name} {option.opts[0]} {choice}"
    for word, subcommand in getattr(command, "commands", {}).items():
        yield from command_lines(subcommand, f"{name} {word}")


def _choices(annotation):
    if isinstance(annotation, enum.EnumType):
        return [member.value for member in annotation]
    if isinstance(annotation, str):
        return [annotation]
    return [choice for part in typing.get_args(annotation) for choice in _choices(part)]


def python_lines():
    for module in (package, placement):
        for export in module.__all__:
            name, kind = f"python {module.__name__}.{export}", getattr(module, export)
            yield name
            members = {"": kind} | {
                f".{member}": getattr(kind, member)
                for base in kind.__mro__
                if base.__module__.startswith("infida")
                for member in vars(base)
                if not member.startswith("_") or member in ("__enter__", "__aenter__")
            }
            for member, value in members.items():
                yield name + member
                if callable(value):
                    yield from _parameter_lines(name + member, value)
            for field in dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ():
                yield f"{name}.{field.name}"


def _parameter_lines(name, function):
    for position, each in enumerate(inspect.signature(function).parameters.values()):
        place = "keyword" if each.kind in (each.KEYWORD_ONLY, each.VAR_KEYWORD) else position
        optional = each.default is not each.empty
        yield f"{name}({place}: {each.name})"
        yield from [f"{name}({place}: {each.name}) is optional"] * optional


def key_lines(source, value, path=""):
    if isinstance(value, dict):
        for key, item in value.items():
            inner = f"{path}.{'*' if key in _USER_NAMES else key}"
            yield f"json {source} {inner}"
            # These count by outcome, node or release, so their keys come and go.
            if not (key.endswith(("_rps", "versions")) and isinstance(item, dict)):
                yield from key_lines(source, item, inner)
    elif isinstance(value, list):
        for item in value:
            yield from key_lines(source, item, f"{path}[]")


def _model_commands(folder):
    """Makes `catalog.yaml` in `folder`, with a classifier."""
    colour_model(folder / "colours.onnx")
    (folder / "colours.txt").write_text("red\ngreen\nblue\n")
    for colour in ("red", "green", "blue"):
        (folder / "data" / colour).mkdir(parents=True)
        (folder / "data" / colour / "a.png").write_bytes(plain(colour))
    measure = ["--data=data", "--threads=1"]
    files = ["colours.onnx", "colours.txt", "--pixels=0-1", "--channels=rgb"]
    yield from _command_lines(folder, "models import", *files, "--name=colours", *measure)
    yield from _command_lines(folder, "models list", "catalog.yaml")
    yield from _command_lines(folder, "models profile", "catalog.yaml", *measure)
    yield from _command_lines(folder, "models quantize", "catalog.yaml", *measure)


def _command_lines(folder, command, *arguments):
    result = infida(*command.split(), *arguments, "--json", cwd=folder)
    assert result.returncode == 0, result.stderr
    return key_lines(f"infida {command}", json.loads(result.stdout))


def _route_lines(cluster):
    for path, methods in cluster.get("edge", "/openapi.json").json()["paths"].items():
        for method, operation in methods.items():
            yield f"route {method.upper()} {path}"
            for parameter in operation.get("parameters", ()):
                yield f"route {method.upper()} {path} takes {parameter['name']}"
    for path in ("/", "/docs"):
        yield from [f"route GET {path}"] * cluster.get("edge", path).is_success
    for path in ("/peer/advert", "/peer/status"):
        yield from key_lines(path, cluster.get("edge", path, headers=PEER).json())
    for path in ("/allocation", "/network", "/status", "/healthz", "/readyz", "/v2"):
        yield from key_lines(path, cluster.get("edge", path).json())
    for path in ("health/live", "health/ready", "models/cats", "models/cats/ready"):
        yield from key_lines(f"/v2/{path}", cluster.get("edge", f"/v2/{path}").json())
    for path in ("/v2/models/cats/config", "/v1/status/ping", "/v1/status/updateavailable"):
        yield from key_lines(path, cluster.get("edge", path).json())
    models = cluster.post("edge", "/v1/vision/custom/list").json()
    yield from key_lines("/v1/vision/custom/list", models)
    for parameters in ({"task": "unknown"}, {"min_accuracy": 100}):
        yield from key_lines("/infer error", cluster.infer("edge", **parameters).json())


def _inference_lines(cluster, image):
    tensor = {"name": "image", "shape": [1], "datatype": "BYTES"}
    call = {"id": "a", "inputs": [tensor | {"data": [base64.b64encode(image).decode()]}]}
    for path, request in {
        "/infer": {"content": image, "params": {"explain": True}},
        "/v2/models/cats/infer": {"json": call},
        "/v1/vision/detection": {"files": {"image": image}},
    }.items():
        answer = cluster.post("edge", path, **request)
        assert answer.is_success, answer.text
        yield from key_lines(path, answer.json())


def _metric_lines(network, nodes):
    for node in nodes:
        for family in text_string_to_metric_families(network.get(node, "/metrics").text):
            for sample in family.samples if family.name.startswith("infida_") else ():
                yield from (f"metric {sample.name} {label}" for label in sample.labels)


def _audited_lines(folder):
    """Some keys and metrics appear only once a task has been audited and escalated."""
    with shops(folder, escalate=True) as net:
        both(net, 30)
        yield from key_lines("/allocation", net.get("hard", "/allocation").json())
        yield from key_lines("/infer", net.infer("hard", explain=True).json())
        yield from _metric_lines(net, ["hard", "cloud"])


def _emulated_lines(folder):
    network = chain(rtts=(1,))
    with Cluster(folder, network, "--log-format=json", holds={"edge": ["dogs/small"]}) as cluster:
        url = f"--url={cluster.url('edge')}"
        yield from _inference_lines(cluster, JPEG)
        yield from _route_lines(cluster)
        yield from _command_lines(folder, "status", url)
        yield from _command_lines(folder, "load", url, "--warmup=0", "--duration=1", "--rps=50")
        until(lambda: '"event"' in cluster.log("edge"))
        for line in cluster.log("edge").splitlines():
            yield from key_lines("log", json.loads(line))
        yield from _metric_lines(cluster, cluster.names)
    (folder / "faults.yaml").write_text("faults: [{at: 2, kill: cloud}]")
    rehearsal = "--faults=faults.yaml", "--warmup=0", "--duration=5"
    yield from _command_lines(folder, "rehearse", "network.yaml", *rehearsal)
    trace = folder / "trace.jsonl"
    for policy in ("infida", "optimal"):
        flags = [f"--policy={policy}", "--slots=3", "--rps=50", f"--trace={trace}"]
        yield from _command_lines(folder, "simulate", "network.yaml", *flags)
    for line in trace.read_text().splitlines():
        yield from key_lines("infida simulate --trace", json.loads(line))


def _real_lines(folder):
    """Boxes and classes appear only in the answers of real models."""
    yield from _model_commands(folder)
    photo = folder / "photo.jpg"
    photo.write_bytes(default_payload(emulated=False))
    with Image.open(photo) as image:
        video = write_video(folder / "video.mp4", [image.resize((480, 640))] * 10)
    detector = real_pair(["tiny-288p"], tasks=["cats"])
    classifier = detector | {"catalog": "catalog.yaml"}
    classifier["tasks"] = [{"name": "cats", "models": "custom", "repository": "cloud"}]
    for network in (detector, classifier):
        with Cluster(folder, network, catalog=None) as cluster:
            yield from _inference_lines(cluster, photo.read_bytes())
            flags = [f"--url={cluster.url('edge')}", "--explain"]
            yield from _command_lines(folder, "detect", photo, *flags)
            watched = infida(
                "watch", video, flags[0], "--json", "--every-frame", "--min-score=0.25"
            )
            assert watched.returncode == 0, watched.stderr
            for line in watched.stdout.splitlines():
                yield from key_lines("infida watch", json.loads(line))


def served_lines(folder):
    """All that takes running nodes and commands to find out."""
    for part in (_emulated_lines, _audited_lines, _real_lines):
        (folder / part.__name__).mkdir()
        yield from part(folder / part.__name__)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, contextlib.redirect_stdout(sys.stderr):
        lines = {*command_lines(), *python_lines(), *served_lines(Path(scratch))}
    print("\n".join(sorted(lines)))
