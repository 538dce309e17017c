"""The LDPC codes of 3GPP TS 38.212."""
