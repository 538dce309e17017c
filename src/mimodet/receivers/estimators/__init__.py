"""Channel estimators for OFDM slots."""
