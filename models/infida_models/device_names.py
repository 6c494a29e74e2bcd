"""The names of real devices. Reading a network file needs them, and must not import a runtime."""

import re

DEVICE_NAME = re.compile(
    r"auto|cpu|(cuda|tensorrt)(:\d{1,4})?|webgpu|openvino(:(gpu(\.\d{1,2})?|npu|cpu))?"
)
DEVICE_CHOICES = "auto, cpu, cuda, cuda:N, tensorrt, webgpu or openvino"
