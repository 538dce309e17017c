"""What one call to a detector goes through, and the base classes."""
