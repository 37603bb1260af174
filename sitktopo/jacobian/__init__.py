"""The certificate, and the figures that people report."""
