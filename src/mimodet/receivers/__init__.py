"""Receivers: more than one call to a detector."""
