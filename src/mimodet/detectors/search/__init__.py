"""Searches of a tree or of neighbouring vectors."""
