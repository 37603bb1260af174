"""A series of frames, brought into one space: a driver above the pipeline."""
