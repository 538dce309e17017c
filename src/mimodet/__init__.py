"""Large-scale MIMO detection: recover x from y = Hx + n, and measure how well that went."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

if TYPE_CHECKING:
    from mimodet import channels, coding, detectors, nr
    from mimodet.detectors import Detection, Detector, Estimate, Problem
    from mimodet.detectors.learned.base import Network
    from mimodet.detectors.registry import detector, detector_names
    from mimodet.engine.cost import cost
    from mimodet.engine.real_model import RealModel
    from mimodet.engine.whitening import whiten
    from mimodet.files.channels import load_channels
    from mimodet.impairments.registry import Impairment, Scene
    from mimodet.interop.pusch import for_sionna_pusch
    from mimodet.interop.sionna import for_sionna
    from mimodet.modulation.constellation import Constellation
    from mimodet.modulation.grid import Grid
    from mimodet.modulation.psk import PSK
    from mimodet.modulation.qam import QAM
    from mimodet.parts.kinds import register
    from mimodet.receivers.blocks.registry import receiver
    from mimodet.receivers.receive import Reception, receive_slots
    from mimodet.receivers.registry import ChannelEstimate, Estimator, Receiver, Slots
    from mimodet.receivers.residuals import check_fit, learn_noise
    from mimodet.results.results import Results
    from mimodet.runtime.threads import threads
    from mimodet.simulation.experiment import Experiment
    from mimodet.simulation.runner import simulate
    from mimodet.training.loop import train

__all__ = [
    "PSK",
    "QAM",
    "ChannelEstimate",
    "Constellation",
    "Detection",
    "Detector",
    "Estimate",
    "Estimator",
    "Experiment",
    "Grid",
    "Impairment",
    "Network",
    "Problem",
    "RealModel",
    "Receiver",
    "Reception",
    "Results",
    "Scene",
    "Slots",
    "channels",
    "check_fit",
    "coding",
    "cost",
    "detector",
    "detector_names",
    "detectors",
    "for_sionna",
    "for_sionna_pusch",
    "learn_noise",
    "load_channels",
    "nr",
    "receive_slots",
    "receiver",
    "register",
    "simulate",
    "threads",
    "train",
    "whiten",
]

# Names load on first use, so that `mimodet --help` does not wait for Numba.
_HOMES = {
    "receivers.blocks.registry": ("receiver",),
    "engine.cost": ("cost",),
    "engine.whitening": ("whiten",),
    "receivers.receive": ("Reception", "receive_slots"),
    "impairments.registry": ("Impairment", "Scene"),
    "interop.pusch": ("for_sionna_pusch",),
    "interop.sionna": ("for_sionna",),
    "modulation.constellation": ("Constellation",),
    "modulation.grid": ("Grid",),
    "modulation.psk": ("PSK",),
    "modulation.qam": ("QAM",),
    "detectors": ("Detection", "Detector", "Estimate", "Problem"),
    "detectors.learned.base": ("Network",),
    "engine.real_model": ("RealModel",),
    "detectors.registry": ("detector", "detector_names"),
    "receivers.registry": ("ChannelEstimate", "Estimator", "Receiver", "Slots"),
    "receivers.residuals": ("check_fit", "learn_noise"),
    "parts.kinds": ("register",),
    "files.channels": ("load_channels",),
    "runtime.threads": ("threads",),
    "simulation.experiment": ("Experiment",),
    "results.results": ("Results",),
    "simulation.runner": ("simulate",),
    "training.loop": ("train",),
}


def __getattr__(name: str) -> Any:
    if name in ("channels", "coding", "detectors", "nr"):
        return import_module(f"mimodet.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"mimodet.{home}"), name)
    raise AttributeError(f"module 'mimodet' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
