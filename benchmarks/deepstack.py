"""How long a request shaped like Frigate's takes on a warm, idle edge node of `demo`."""

import io
import time
from statistics import median

import httpx
from PIL import Image

from benchmarks.driving import up
from infida_models.storage.store import ModelStore
from tests.live import until

frame = io.BytesIO()
Image.open(ModelStore().sample_photo()).resize((320, 320)).save(frame, "JPEG")

with up("demo") as demo:

    def detect():
        # Frigate opens a connection for each frame.
        form = {"data": {"api_key": ""}, "files": {"image": frame.getvalue()}}
        return httpx.post(f"{demo.url}/v1/vision/detection", **form, verify=False)

    until(lambda: detect().json()["node"] == "station-1")
    answers = []
    for _ in range(100):
        time.sleep(0.1)
        answers.append(detect())
times = [answer.elapsed.total_seconds() * 1000 for answer in answers]
variant = answers[-1].json()["variant"]
print(f"{variant}: median {median(times):.0f} ms, slowest of 100 {max(times):.0f} ms")
