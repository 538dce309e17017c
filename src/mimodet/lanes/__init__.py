"""The SIMD type, its arrays, its functions and its random numbers."""
