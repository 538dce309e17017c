"""The detectors as classes. `mimodet.detector` builds the same ones by name."""

from mimodet.detectors.auto import Auto
from mimodet.detectors.learned.detnet import DetNet
from mimodet.detectors.learned.gepnet import GEPNet
from mimodet.detectors.learned.lcgnet import LcgNet, PrLcgNet
from mimodet.detectors.learned.mmnet import MMNet, MMNetIID
from mimodet.detectors.learned.oampnet import OAMPNet
from mimodet.detectors.learned.oampnet2 import OAMPNet2
from mimodet.detectors.learned.ths import THS
from mimodet.detectors.learned.tpg import TPG, ScalableTPG
from mimodet.detectors.linear.cg import CG
from mimodet.detectors.linear.kaczmarz import Kaczmarz
from mimodet.detectors.linear.lmmse import LMMSE, ZF
from mimodet.detectors.linear.mf import MF
from mimodet.detectors.linear.stationary import SOR, GaussSeidel, Jacobi, Richardson
from mimodet.detectors.message_passing.amp import AMP
from mimodet.detectors.message_passing.dep import DEP
from mimodet.detectors.message_passing.ep import EP
from mimodet.detectors.message_passing.hs import HS
from mimodet.detectors.message_passing.iga import IGA
from mimodet.detectors.message_passing.mmse_pic import MMSEPIC
from mimodet.detectors.message_passing.vamp import VAMP
from mimodet.detectors.relaxation.box import Box
from mimodet.detectors.relaxation.sdr import SDR
from mimodet.detectors.sampling.gibbs import Gibbs
from mimodet.detectors.sampling.irsd import IRSD
from mimodet.detectors.sampling.langevin import Langevin
from mimodet.detectors.sampling.mgs import AMGS, MGS, MGSMR, SMGS
from mimodet.detectors.sampling.mhgd import MHGD
from mimodet.detectors.search.erts import ERTS
from mimodet.detectors.search.kbest import KBest
from mimodet.detectors.search.lattice import Lattice
from mimodet.detectors.search.sic import SIC
from mimodet.detectors.search.sphere import Sphere
from mimodet.engine.base import BudgetWarning, Detector
from mimodet.engine.checks import SpeedWarning
from mimodet.engine.detection import Detection
from mimodet.engine.estimate import Estimate
from mimodet.engine.noise import AmbiguityWarning
from mimodet.engine.problem import Problem
from mimodet.parts.kinds import Kind

__all__ = [
    "AMGS",
    "AMP",
    "CG",
    "DEP",
    "EP",
    "ERTS",
    "HS",
    "IGA",
    "IRSD",
    "LMMSE",
    "MF",
    "MGS",
    "MGSMR",
    "MHGD",
    "MMSEPIC",
    "SDR",
    "SIC",
    "SMGS",
    "SOR",
    "THS",
    "TPG",
    "VAMP",
    "ZF",
    "AmbiguityWarning",
    "Auto",
    "Box",
    "BudgetWarning",
    "DetNet",
    "Detection",
    "Detector",
    "Estimate",
    "GEPNet",
    "GaussSeidel",
    "Gibbs",
    "Jacobi",
    "KBest",
    "Kaczmarz",
    "Langevin",
    "Lattice",
    "LcgNet",
    "MMNet",
    "MMNetIID",
    "OAMPNet",
    "OAMPNet2",
    "PrLcgNet",
    "Problem",
    "Richardson",
    "ScalableTPG",
    "SpeedWarning",
    "Sphere",
]

# A detector joins by being exported.
_NAMED = [cls for cls in map(globals().__getitem__, __all__) if getattr(cls, "name", "")]
DETECTORS = Kind("detector", "-d", Detector, sorted(_NAMED, key=lambda cls: cls.name))
