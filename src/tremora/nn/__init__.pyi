from .backbone import BackboneSettings as BackboneSettings
from .deep_features import DeepFeatures as DeepFeatures
from .deep_features import Pooling as Pooling
from .layers import CPLayer as CPLayer
from .layers import LinearLayer as LinearLayer
from .layers import TTLayer as TTLayer
from .layers import TuckerLayer as TuckerLayer
from .losses import HingeLoss as HingeLoss
