"""Models as Hugging Face keeps them: an ONNX file or weights, described by JSON files."""
