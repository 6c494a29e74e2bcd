"""Running one model with ONNX Runtime on a device.

May import `vision` and the catalog.
"""
