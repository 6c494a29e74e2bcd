"""What people write today: OpenCV capture and ONNX Runtime on every frame. MODEL THREADS URL..."""

import json
import sys
import threading
from time import monotonic

import cv2
import onnxruntime

model, threads, *urls = sys.argv[1:]
options = onnxruntime.SessionOptions()
options.intra_op_num_threads = int(threads)
session = onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])
one_line = threading.Lock()


def watch(url):
    camera, number = cv2.VideoCapture(url), 0
    while (frame := camera.read()[1]) is not None:
        received = monotonic()
        blob = cv2.dnn.blobFromImage(frame, 1 / 255, (416, 416), swapRB=True)
        rows = session.run(None, {"images": blob})[0][0]
        rows = rows[rows[:, 4] > 0.25]
        scores, classes = rows[:, 4] * rows[:, 5:].max(axis=1), rows[:, 5:].argmax(axis=1)
        rows[:, :2] -= rows[:, 2:4] / 2
        kept = cv2.dnn.NMSBoxesBatched(rows[:, :4], scores, classes, 0.25, 0.45)
        line = {"source": url, "frame": number, "time_s": received, "inferred": True}
        line["found"] = [[int(classes[n]), float(scores[n]), rows[n, :4].tolist()] for n in kept]
        with one_line:
            print(json.dumps(line | {"latency_ms": (monotonic() - received) * 1000}), flush=True)
        number += 1


for url in urls:
    threading.Thread(target=watch, args=[url]).start()
