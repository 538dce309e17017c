"""Beliefs about symbols on lanes: the steps that several detectors' kernels share."""
