from .diffusion import DiffusionMap as DiffusionMap
from .mpca import MPCA as MPCA
from .multiview import MultiViewMap as MultiViewMap
from .neighbors import anomaly_scores as anomaly_scores
from .selection import ForestRanking as ForestRanking
from .stm import SupportTensorMachine as SupportTensorMachine
