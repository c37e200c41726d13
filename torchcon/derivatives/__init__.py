"""Every source of derivatives: autograd, the tape with its compiled graph, NumPy callbacks and finite differences."""
