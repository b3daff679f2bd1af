"""Reading and writing ONNX, VNN-LIB and benchmark folders."""
