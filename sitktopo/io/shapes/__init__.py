"""Files of points and surfaces, which are written back with only their points changed."""
