from . import data as data
from . import features as features
from . import learn as learn
from . import nn as nn
from . import pages as pages
from . import signal as signal
from .api.caching import cache as cache
from .api.conversion import convert as convert
from .api.embedding import embed as embed
from .api.evaluation import evaluate as evaluate
from .api.explaining import explain as explain
from .api.grouping import families as families
from .api.inspection import inspect as inspect
from .api.mapping import map_events as map_events
from .api.prediction import load as load
from .api.prediction import predict as predict
from .api.pretraining import pretrain as pretrain
from .api.reading import read_events as read_events
from .api.scanning import detect as detect
from .api.scanning import scan as scan
from .api.searching import search as search
from .api.training import train as train
from .config.registry import register as register
from .errors import TremoraError as TremoraError
from .model.model import Model as Model
from .waveforms import Waveforms as Waveforms

__version__: str
