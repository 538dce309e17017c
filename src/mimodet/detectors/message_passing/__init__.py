"""Detectors that refine a belief about each stream from those about the others."""
