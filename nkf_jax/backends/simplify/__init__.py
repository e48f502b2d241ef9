"""Says a traced function in fewer kinds of operation, for the C generator and for ONNX."""
