from .diffusion import DiffusionMap as DiffusionMap
from .mpca import MPCA as MPCA
from .multiview import MultiViewMap as MultiViewMap
from .stm import SupportTensorMachine as SupportTensorMachine
