"""720p RTSP cameras at 5 fps, beside a plain loop. Parts: cpu, count, soak.

`cpu` gives the CPU time for each camera, and whether the events are the loop's. Its four cameras
play the two test clips between them. `count` gives how many cameras this machine holds. There and
in `soak`, each camera plays both clips in a loop, from a starting point of its own.
"""

import contextlib
import itertools
import json
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import psutil

from benchmarks.driving import real_node
from benchmarks.peer_servers.detector import open_engine
from benchmarks.skipping import CARS, CLIPS, PEOPLE, SHAPES, node_on_one_thread, tally
from infida.cameras.scene.objects import Objects
from infida.cameras.sources import read_sources
from infida_models.labels import COCO
from infida_models.runtime.devices import usable_cores
from infida_models.storage.store import ModelStore
from infida_models.vision.results import Detection
from tests.cameras.parts import rtsp_server
from tests.live import free_base_port

FPS, WARM_UP, SECONDS, SOAK_SECONDS, LIMIT_MS, MOST = 5, 10, 30, 600, 500, 16
KEY_FRAMES = 2 * FPS
# Each part starts and ends with nobody in view.
PARTS, PART_FRAMES = ((PEOPLE, 1), (PEOPLE, 45), (PEOPLE, 91), (CARS, 0)), 45 * FPS
VARIANTS = ("tiny-416p-int8", "tiny-288p-int8")


def pictures_of(clip):
    with av.open(str(CLIPS / clip)) as source:
        for _, frames in itertools.groupby(source.decode(video=0), lambda f: int(f.time * FPS)):
            yield next(frames).reformat(1280, 720)


def encode(path, pictures):
    with av.open(str(path), "w") as file:
        settings = f"keyint={KEY_FRAMES}:scenecut=0:bframes=0"
        stream = file.add_stream("libx264", FPS, {"preset": "superfast", "x264-params": settings})
        stream.codec_context.width, stream.codec_context.height = 1280, 720
        for number, picture in enumerate(pictures):
            picture.pts, picture.time_base, picture.pict_type = number, Fraction(1, FPS), 0
            file.mux(stream.encode(picture))
        file.mux(stream.encode(None))


def write_cameras(folder):
    """Encode the loop once, and copy it for each camera from another key frame."""
    encode(folder / "loop.mp4", itertools.chain(pictures_of(CARS), pictures_of(PEOPLE)))
    with av.open(str(folder / "loop.mp4")) as loop:
        packets = [(bytes(p), p.is_keyframe) for p in loop.demux(video=0) if p.size]
        for camera in range(MOST):
            # Steps of the golden ratio spread any number of cameras evenly over the loop.
            start = int(camera * 0.618 % 1 * len(packets)) // KEY_FRAMES * KEY_FRAMES
            with av.open(str(folder / f"{camera}.mp4"), "w") as file:
                stream = file.add_stream_from_template(loop.streams.video[0])
                for number in range((SOAK_SECONDS + 60) * FPS):
                    content, is_keyframe = packets[(start + number) % len(packets)]
                    packet = av.Packet(content)
                    packet.stream, packet.time_base = stream, 1 / loop.streams.video[0].base_rate
                    packet.pts = packet.dts = number
                    packet.is_keyframe = is_keyframe
                    file.mux(packet)


def latencies_ms(lines):
    """For every frame that the camera sent, the time until it or a later one had its result."""
    numbers, received = (np.array([line[key] for line in lines]) for key in ("frame", "time_s"))
    done = received + np.array([line["latency_ms"] for line in lines]) / 1000
    began = (received - numbers / FPS).min()
    sent = np.arange(WARM_UP * FPS, numbers[-1] + 1)
    return (done[np.searchsorted(numbers, sent)] - began - sent / FPS) * 1000


def run(command, cameras, others=(), seconds=SECONDS):
    """Prints the figures, and returns whether the cameras were held."""
    with (
        tempfile.TemporaryFile("w+") as out,
        subprocess.Popen([*command, *cameras], stdout=out) as p,
    ):
        processes, memory = [psutil.Process(p.pid), *others], []
        time.sleep(WARM_UP)
        before = [sum(each.cpu_times()[:2]) for each in processes]
        for _ in range(10):
            time.sleep(seconds / 10)
            memory.append([each.memory_info().rss >> 20 for each in processes])
        used = [sum(each.cpu_times()[:2]) for each in processes]
        p.kill()
        out.seek(0)
        by_camera = defaultdict(list)
        for line in map(json.loads, out.read().split("\n")[:-1]):
            by_camera[line["source"]].append(line)
    every = [line for lines in by_camera.values() for line in lines]
    late = np.concatenate([latencies_ms(lines) for lines in by_camera.values()])
    p99 = np.percentile(late, 99) if len(late) and len(by_camera) == len(cameras) else np.inf
    cpu = np.subtract(used, before) / seconds / len(cameras)
    print(
        f"  {len(cameras)} cameras: p99 {p99:.0f} ms, "
        f"{np.mean([line['inferred'] for line in every]):.0%} inferred, "
        f"cores a camera {cpu.round(3).tolist()}, MB {memory if seconds > SECONDS else memory[-1]}",
        flush=True,
    )
    return p99 < LIMIT_MS


def most_held(name, command, cameras, start, others=()):
    print(name)
    held = run(command, cameras[:start], others)
    for count in range(start + 1, MOST + 1) if held else range(start - 1, 0, -1):
        if run(command, cameras[:count], others) != held:
            return count - held
    return MOST * held


def plain_loop(threads):
    model = ModelStore().ensure(open_engine("tiny-416p", 1).variant)
    return [sys.executable, Path(__file__).with_name("plain_loop.py"), model, str(threads)]


def watcher_of(node):
    """The command, and the node's process."""
    command = [sys.executable, "-m", "infida", "watch", "--json", f"--url={node.url('cloud')}"]
    return command, [psutil.Process(node.processes["cloud"].pid)]


def play(command, others=()):
    """Each camera's lines for one part, and each process's cores for a camera."""
    by_camera, before = defaultdict(list), None
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        processes = [psutil.Process(process.pid), *others]
        for line in map(json.loads, process.stdout):
            by_camera[line["source"]].append(line)
            frames = [lines[-1]["frame"] for lines in by_camera.values()]
            if before is None and len(frames) == len(PARTS):
                before, first = [sum(each.cpu_times()[:2]) for each in processes], sum(frames)
            if min(frames) >= PART_FRAMES:
                break
        used = np.subtract([sum(each.cpu_times()[:2]) for each in processes], before)
        process.kill()
    lines = {name: [x for x in by_camera[name] if x["frame"] < PART_FRAMES] for name in by_camera}
    return lines, used / (sum(frames) - first) * FPS


def events_of_the_loop(lines, source):
    """The loop has no tracker, so infida's is run on its boxes, outside the measured time."""
    objects = Objects(source.layout, 0.4)
    for line in lines:
        found = [
            Detection(COCO[n], s, (x, y, x + w, y + h)) for n, s, (x, y, w, h) in line["found"]
        ]
        found = [each.scaled(1280 / 416, 720 / 416) for each in found]
        yield from map(vars, objects.update(found, (1280, 720), line["frame"] / FPS))


def cpu(folder, port):
    cameras, file = [], folder / "cameras.yaml"
    for number, (clip, start_s) in enumerate(PARTS):
        again = itertools.chain.from_iterable(map(pictures_of, itertools.repeat(clip)))
        part = itertools.islice(again, start_s * FPS, start_s * FPS + PART_FRAMES + 3 * FPS)
        encode(folder / f"{MOST + number}.mp4", part)
        url = f"rtsp://127.0.0.1:{port}/{MOST + number}"
        cameras.append({"name": str(number), "source": url, **SHAPES[clip]})
    file.write_text(json.dumps({"cameras": cameras}))
    sources = read_sources([str(file)], None, FPS)
    lines, (theirs,) = play([*plain_loop(1), *(source.address for source in sources)])
    right = [tally(events_of_the_loop(lines[each.address], each)) for each in sources]
    print(
        f"the plain loop, tiny-416p on one thread: {theirs:.3f} cores a camera; {right}", flush=True
    )
    for variant in VARIANTS:
        with node_on_one_thread(variant) as node:
            command, beside = watcher_of(node)
            lines, ours = play([*command, file], beside)
        found = [tally(e for line in lines[s.name] for e in line["events"]) for s in sources]
        inferred = np.mean([line["inferred"] for each in lines.values() for line in each])
        seen = sum(map(len, lines.values())) / len(PARTS) / PART_FRAMES
        print(
            f"infida, {variant}: {ours[0]:.3f} (watcher) + {ours[1]:.3f} (node) cores a camera, "
            f"{ours.sum() / theirs:.2f} of the loop's; "
            f"{seen:.0%} of the frames read, and {inferred:.0%} of those inferred; "
            + ("the same events" if found == right else f"OTHER EVENTS: {found}"),
            flush=True,
        )


def count(urls, watch, beside):
    theirs = max(
        most_held(f"a plain loop, {threads} threads a run", plain_loop(threads), urls, 3)
        for threads in (1, usable_cores())
    )
    ours = most_held("infida watch, and its node", watch, urls, max(2 * theirs, 1), beside)
    print(f"infida holds {ours} cameras, and the plain loop {theirs}")


with contextlib.ExitStack() as stack:
    folder, port = Path(stack.enter_context(tempfile.TemporaryDirectory())), free_base_port()
    stack.enter_context(rtsp_server(port, f"{folder}/{{n}}.mp4"))
    if "cpu" in (parts := sys.argv[1:] or ["cpu", "count", "soak"]):
        cpu(folder, port)
    if {"count", "soak"} & {*parts}:
        write_cameras(folder)
        urls = [f"rtsp://127.0.0.1:{port}/{number}" for number in range(MOST)]
        watch, beside = watcher_of(stack.enter_context(real_node("tiny-416p")))
        if "count" in parts:
            count(urls, watch, beside)
        if "soak" in parts:
            print("infida watch, and its node, for ten minutes")
            run(watch, urls[:4], beside, SOAK_SECONDS)
