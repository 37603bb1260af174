"""Deformations that are made to order."""
