from .preprocess import Preprocess as Preprocess
