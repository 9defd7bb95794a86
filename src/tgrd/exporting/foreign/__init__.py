"""The ONNX form of the models that give only boxes, which lets them share a graph with any others."""
