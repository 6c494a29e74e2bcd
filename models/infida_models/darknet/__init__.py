"""Darknet's cfg and weights files, turned into ONNX with no framework between."""
