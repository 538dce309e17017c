"""Filters, and iterations that tend to one."""
