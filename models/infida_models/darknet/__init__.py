"""Converting Darknet's cfg and weights files to ONNX, without Darknet or PyTorch.

May import `infida_base` only.
"""
