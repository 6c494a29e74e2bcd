"""The model cache: finding, downloading and building model files.

May import `darknet`, `quantization` and what they import.
"""
