"""ONNX export, by translating the traced step."""
