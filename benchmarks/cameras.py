"""How many 720p RTSP cameras at 5 fps this machine holds, beside a plain loop. Parts: count, soak.

Each camera plays the two test clips in a loop, from a starting point of its own.
"""

import contextlib
import itertools
import json
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import av
import numpy as np
import psutil

from benchmarks.driving import real_node
from benchmarks.peer_servers.detector import open_engine
from benchmarks.skipping import CLIPS
from infida_models.runtime.devices import usable_cores
from infida_models.storage.store import ModelStore
from tests.cameras.parts import rtsp_server
from tests.live import free_base_port

FPS, WARM_UP, SECONDS, SOAK_SECONDS, LIMIT_MS, MOST = 5, 10, 30, 600, 500, 16
KEY_FRAMES = 2 * FPS


def write_cameras(folder):
    """Encode the loop once, and copy it for each camera from another key frame."""
    with av.open(str(folder / "loop.mp4"), "w") as file:
        settings = f"keyint={KEY_FRAMES}:scenecut=0:bframes=0"
        stream = file.add_stream("libx264", FPS, {"preset": "superfast", "x264-params": settings})
        stream.codec_context.width, stream.codec_context.height = 1280, 720
        number = itertools.count()
        for clip in sorted(CLIPS.glob("*.mp4")):
            with av.open(str(clip)) as source:
                steps = itertools.groupby(source.decode(video=0), lambda f: int(f.time * FPS))
                for _, frames in steps:
                    frame = av.VideoFrame.from_ndarray(next(frames).to_ndarray(format="rgb24"))
                    frame.pts = next(number)
                    file.mux(stream.encode(frame))
        file.mux(stream.encode(None))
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


with contextlib.ExitStack() as stack:
    folder, port = Path(stack.enter_context(tempfile.TemporaryDirectory())), free_base_port()
    write_cameras(folder)
    stack.enter_context(rtsp_server(port, f"{folder}/{{n}}.mp4"))
    node = stack.enter_context(real_node("tiny-416p"))
    urls = [f"rtsp://127.0.0.1:{port}/{number}" for number in range(MOST)]
    watch = [sys.executable, "-m", "infida", "watch", "--json", f"--url={node.url('cloud')}"]
    beside = [psutil.Process(node.processes["cloud"].pid)]
    if "count" in (parts := sys.argv[1:] or ["count", "soak"]):
        model = ModelStore().ensure(open_engine("tiny-416p", 1).variant)
        plain = [sys.executable, Path(__file__).with_name("plain_loop.py"), model]
        theirs = max(
            most_held(f"a plain loop, {threads} threads a run", [*plain, str(threads)], urls, 3)
            for threads in (1, usable_cores())
        )
        ours = most_held("infida watch, and its node", watch, urls, max(2 * theirs, 1), beside)
        print(f"infida holds {ours} cameras, and the plain loop {theirs}")
    if "soak" in parts:
        print("infida watch, and its node, for ten minutes")
        run(watch, urls[:4], beside, SOAK_SECONDS)
