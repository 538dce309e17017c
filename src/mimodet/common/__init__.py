"""Small helpers for all rooms: checks of arrays, limits, the machine and progress."""
