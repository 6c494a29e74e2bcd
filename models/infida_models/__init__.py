"""Models: the catalog, model files, running them on images, and importing new ones.

May import `infida_base`. The catalog, the class names and releases import none of the folders here.
"""

import os

# ONNX Runtime reports to its maker unless this is set before its import. Every module of ours
# that imports it is in this package, and child processes inherit the variable.
os.environ["ORT_DISABLE_TELEMETRY"] = os.environ.get("ORT_DISABLE_TELEMETRY") or "1"
# The Hugging Face client has such a switch too.
os.environ["HF_HUB_DISABLE_TELEMETRY"] = os.environ.get("HF_HUB_DISABLE_TELEMETRY") or "1"
