"""Every source of derivatives for torch functions: autograd, and the tape with its compiled scalar graph."""
