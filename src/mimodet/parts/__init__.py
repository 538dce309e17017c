"""What detectors, channels and all other parts share: specs, options and revisions."""
