from .classic.selection import ForestRanking as ForestRanking
from .manifold.diffusion import DiffusionMap as DiffusionMap
from .manifold.multiview import MultiViewMap as MultiViewMap
from .manifold.neighbors import anomaly_scores as anomaly_scores
from .tensor.mpca import MPCA as MPCA
from .tensor.stm import SupportTensorMachine as SupportTensorMachine
