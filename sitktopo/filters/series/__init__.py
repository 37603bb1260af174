"""Registering the frames of a series."""
