"""Compiling kernels, their cache, threads, and stopping work that nobody waits for."""
