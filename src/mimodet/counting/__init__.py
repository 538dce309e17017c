"""Counting the multiplications of NumPy and PyTorch code, by watching it run."""
