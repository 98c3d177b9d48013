"""Panels, file readers and the formula language."""
