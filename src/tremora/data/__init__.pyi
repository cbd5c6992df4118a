from .augment import Augment as Augment
from .images import SpectrogramDataset as SpectrogramDataset
from .module import EventDataModule as EventDataModule
from .simulate import simulate_catalog as simulate_catalog
from .simulate import simulate_recording as simulate_recording
from .tensors import FeatureTensorDataset as FeatureTensorDataset
