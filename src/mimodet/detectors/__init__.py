"""The detectors as classes. `mimodet.detector` builds the same ones by name."""

from mimodet.detectors.amp import AMP
from mimodet.detectors.auto import Auto
from mimodet.detectors.base import BudgetWarning, Detector
from mimodet.detectors.cg import CG
from mimodet.detectors.detection import Detection
from mimodet.detectors.ep import EP
from mimodet.detectors.erts import ERTS
from mimodet.detectors.gibbs import Gibbs
from mimodet.detectors.hs import HS
from mimodet.detectors.iga import IGA
from mimodet.detectors.irsd import IRSD
from mimodet.detectors.kbest import KBest
from mimodet.detectors.learned.detnet import DetNet
from mimodet.detectors.learned.lcgnet import LcgNet, PrLcgNet
from mimodet.detectors.learned.mmnet import MMNet, MMNetIID
from mimodet.detectors.learned.oampnet import OAMPNet
from mimodet.detectors.learned.ths import THS
from mimodet.detectors.learned.tpg import TPG, ScalableTPG
from mimodet.detectors.lmmse import LMMSE, ZF
from mimodet.detectors.mf import MF
from mimodet.detectors.mgs import AMGS, MGS, MGSMR, SMGS
from mimodet.detectors.mmse_pic import MMSEPIC
from mimodet.detectors.noise import AmbiguityWarning
from mimodet.detectors.problem import Estimate, Problem
from mimodet.detectors.sphere import Sphere
from mimodet.detectors.stationary import SOR, GaussSeidel, Jacobi, Richardson

__all__ = [
    "AMGS",
    "AMP",
    "CG",
    "EP",
    "ERTS",
    "HS",
    "IGA",
    "IRSD",
    "LMMSE",
    "MF",
    "MGS",
    "MGSMR",
    "MMSEPIC",
    "SMGS",
    "SOR",
    "THS",
    "TPG",
    "ZF",
    "AmbiguityWarning",
    "Auto",
    "BudgetWarning",
    "DetNet",
    "Detection",
    "Detector",
    "Estimate",
    "GaussSeidel",
    "Gibbs",
    "Jacobi",
    "KBest",
    "LcgNet",
    "MMNet",
    "MMNetIID",
    "OAMPNet",
    "PrLcgNet",
    "Problem",
    "Richardson",
    "ScalableTPG",
    "Sphere",
]
