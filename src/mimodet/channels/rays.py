"""The rays within a cluster, as 3GPP TR 38.901 §7.5 lays them out."""

import numpy as np

from mimodet.common.arrays import Numbers

# Table 7.5-3, in the order of the three sub-clusters of Table 7.5-5.
_OFFSETS = (0.0447, 0.1413, 0.2492, 0.3715, 2.1551, 0.5129, 0.6797, 1.5195, 0.8844, 1.1481)
RAY_OFFSETS = np.outer(_OFFSETS, (1, -1)).ravel().astype(np.float32)
SUB_CLUSTERS = np.repeat((0, 1, 2), (10, 6, 4))


def shuffled_offsets(words: Numbers, is_split: Numbers | None = None) -> Numbers:
    """Step 8, from random words [..., rays]. A cluster that `is_split` keeps its sub-clusters."""
    keys = words >> 2
    if is_split is not None:
        keys[is_split] |= SUB_CLUSTERS.astype(np.uint32) << 30
    # The low bits carry the ray's number, because sorting is faster than argsort.
    numbered = keys >> 5 << 5 | np.arange(keys.shape[-1], dtype=np.uint32)
    return RAY_OFFSETS.take(np.sort(numbered) & 31)


def doppler_shifts(
    largest: Numbers, heading: Numbers, azimuth: Numbers, zenith: Numbers
) -> Numbers:
    """Of rays [..., clusters, rays] at users who move along the ground. `heading` is in turns."""
    across = np.radians(azimuth - 360 * heading[..., None, None], dtype=np.float32)
    return largest[..., None, None] * (
        np.cos(across) * np.sin(np.radians(zenith, dtype=np.float32))
    )
