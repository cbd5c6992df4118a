from .emd import EMD as EMD
from .preprocess import Preprocess as Preprocess
