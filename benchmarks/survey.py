"""`infida survey` and `infer_many`. Parts: scenes, clip, live, many.

`scenes` replays the real models' answers that `worth` has recorded.
`docs/survey.md` has the method.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import av
import psutil

from benchmarks.driving import camera_image, in_turn, ratio, real_node, saturate, up
from benchmarks.scenes import FOLDER, HELD_OUT, TUNING
from benchmarks.worth.footage import VARIANTS, footage, variant_named
from benchmarks.worth.scoring import boxes_of, precision
from benchmarks.worth.shops import PROFILES, TILED_RUNS
from infida import Client, InfidaError
from infida.survey.choosing import Assumed
from infida.survey.footage import Footage
from infida.survey.models import Look, Looks, Model
from infida.survey.surveying import Question, conclude
from infida_models.evaluation.footage import spread
from infida_models.profiling.profiles import Profile
from tests.cameras.parts import rtsp_server
from tests.live import free_base_port, until

INFIDA = [sys.executable, "-m", "infida"]
CLIP = FOLDER / "mall-720p.mp4"
FRAMES, WARM_UP, SECONDS, IMAGES = 40, 15, 30, 2000
SECONDS_A_MONTH = 30 * 86_400


def scenes():
    recorded, models = footage(reuse=True), []
    for name in VARIANTS:
        memory_mb, run_ms, load_ms = PROFILES[name]
        profile = Profile(memory_mb, run_ms, 1000 / run_ms, load_ms, 1)
        models.append(Model(variant_named(name), Path(), profile))
    for scene in (*TUNING, *HELD_OUT):
        images, looks = [each.image for each in spread(recorded.frames[scene], FRAMES)], Looks()
        for name in VARIANTS:
            for tiles, runs in (False, 1), (True, TILED_RUNS):
                found = (recorded.found[name, tiles, image] for image in images)
                looks.by_form[name, tiles] = dict(
                    enumerate(Look(f, runs, runs - 1, 0) for f in found)
                )
        question = Question(Assumed(10, 100, 60, 20, 1), [recorded.classes[scene]], 5, None)
        surveyed = conclude(scene, Footage(images), models, looks, question, is_hurried=True)
        chosen = surveyed.recommended.choice.option
        aps = {
            str(option): true_ap(recorded, scene, option, surveyed.min_score)
            for option in surveyed.options
            if option.cpu_ms <= chosen.cpu_ms
        }
        best = max(aps, key=aps.get)
        print(
            f"{scene}: {chosen}, from {surveyed.min_score:g}, has AP {aps[str(chosen)]:.1f}. The "
            f"best for that CPU is {best}, with {aps[best]:.1f}. {surveyed.doubt}",
            flush=True,
        )


def true_ap(recorded, scene, option, min_score):
    form, frames = (option.model.variant.name, option.tiles > 0), recorded.frames[scene]
    found = (recorded.found[*form, each.image].from_score(min_score) for each in frames)
    return precision([(f.labels, boxes_of(each)) for f, each in zip(frames, found, strict=True)])


def repeated(times, path):
    """Write the clip so many times in a row, and without its labels."""
    with av.open(str(path), "w") as file:
        for turn in range(times):
            with av.open(str(CLIP)) as source:
                video = source.streams.video[0]
                stream = file.streams.video[0] if turn else file.add_stream_from_template(video)
                for packet in (each for each in source.demux(video) if each.size):
                    packet.pts += turn * video.duration
                    packet.dts += turn * video.duration
                    packet.stream = stream
                    file.mux(packet)
    return path


def survey(video, *flags):
    """Return the source's results, the seconds, and the peak of resident memory in MB."""
    began, command = time.monotonic(), [*INFIDA, "survey", video.name, "--json", *flags]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, cwd=video.parent, **pipes) as process:
        (source,) = json.load(process.stdout)["sources"]
        usage = os.wait4(process.pid, 0)[2]
    return source, time.monotonic() - began, usage.ru_maxrss / 1024


def clip(folder):
    for times in (1, 10):
        source, seconds, peak_mb = survey(repeated(times, folder / f"{times}.mp4"))
        print(f"{times} × {CLIP.name}: {seconds:.0f} s, {peak_mb:.0f} MB. {source['advice']}")


def live(folder):
    """Watch the surveyed clip as a camera, on the network of the survey's file."""
    video = repeated(10, folder / "camera.mp4")
    few = "--frames=12", "--variant=tiny-416p-int8", "--variant=detr-416p", "--alpha=3"
    for name, flags in ("shop", []), ("cloud", ["--memory-mb=0"]):
        file = folder / f"{name}.yaml"
        source, *_ = survey(video, *few, *flags, f"--out={file}")
        said, port = source["recommendation"], free_base_port()
        with up(file) as network, rtsp_server(port, video):
            camera = f"rtsp://127.0.0.1:{port}/0"
            cameras, sent_up, gigabytes = watch(network, camera, source["min_score"])
        print(
            f"{said['variant']} with {said['tiles']} tiles, surveyed and live: "
            f"{said['cameras_per_core']:.2f} and {cameras:.2f} cameras a core, "
            f"{said['sent_up_percent']}% and {sent_up:.0%} sent up, "
            f"{said['uplink_gb_per_month']:.1f} and {gigabytes:.1f} GB a month",
            flush=True,
        )


def watch(network, camera, min_score):
    """Return the cameras for a core at the shop, the share sent up, and the GB a month."""
    nodes = psutil.Process(network.process.pid).children()
    shop = next(node for node in nodes if node.cmdline()[-1] == "shop")
    command = [*INFIDA, "watch", camera, f"--url={network.url}", "--json"]
    command += [f"--min-score={min_score}"] * (min_score < 0.25)
    with tempfile.TemporaryFile("w+") as out, subprocess.Popen(command, stdout=out) as watcher:

        def counts():
            cpu = sum(sum(each.cpu_times()[:2]) for each in (shop, psutil.Process(watcher.pid)))
            return cpu, received_bytes(network.base_port + 1), os.fstat(out.fileno()).st_size

        until(lambda: counts()[2])
        time.sleep(WARM_UP)
        before = counts()
        time.sleep(SECONDS)
        after = counts()
        # Idle connections may have closed meanwhile.
        cpu, sent = after[0] - before[0], (after[1] - before[1]).total()
        watcher.kill()
        out.seek(before[2])
        lines = [*map(json.loads, out.read().split("\n")[1:-1])]
    places = [line["node"] for line in lines if line["inferred"]]
    return (
        SECONDS / cpu,
        places.count("cloud") / len(places),
        sent / SECONDS * SECONDS_A_MONTH / 1e9,
    )


def received_bytes(port):
    """Return what the kernel has counted on each open connection to this port."""
    listed = subprocess.check_output(["ss", "-HtinO", f"sport = :{port}"], text=True)
    found = re.findall(r":(\d+) +\D.*bytes_received:(\d+)", listed.replace(f":{port} ", " "))
    return Counter({peer: int(count) for peer, count in found})


def many(_):
    image = camera_image("480p")
    with real_node("tiny-416p-int8") as node, Client(node.url("cloud")) as client:

        def in_bulk():
            began = time.monotonic()
            outcomes = client.infer_many([image] * IMAGES)
            print(f"{sum(isinstance(o, InfidaError) for o in outcomes)} of {IMAGES:,} failed")
            return IMAGES / (time.monotonic() - began)

        def capacity():
            return saturate(f"{node.url('cloud')}/infer", image, 6, 15)

        rates = in_turn({"wrk": capacity, "infer_many": in_bulk}, 2)
    print(f"Images a second: {rates}; ratio {ratio(rates['infer_many'], rates['wrk'])}")


if __name__ == "__main__":
    parts = {"scenes": lambda _: scenes(), "clip": clip, "live": live, "many": many}
    for part in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[part](Path(scratch))
