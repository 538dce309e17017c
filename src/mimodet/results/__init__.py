"""Counts, their intervals, tables, plots and the run directory."""
