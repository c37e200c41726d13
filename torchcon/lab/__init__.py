"""From a config to a run: the terminal, TensorBoard, run files and sweep summaries."""
