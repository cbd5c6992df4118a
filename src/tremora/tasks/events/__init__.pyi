from .attachments import scan_attachments as scan_attachments
from .export import graph as graph
from .fitting import fit as fit
from .model import restore as restore
from .networks import from_network as from_network
from .opening import open_for as open_for
from .opening import open_training as open_training
from .study import Study as Study
