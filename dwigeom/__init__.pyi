from . import datasets as datasets
from . import geometry as geometry
from . import io as io
from . import models as models
from . import nn as nn
from . import ops as ops
from . import signal as signal
from . import tasks as tasks
from . import viz as viz
from . import warp as warp
from .io import InputError as InputError
from .io import InputWarning as InputWarning
from .io import Scan as Scan
from .io import load as load
from .study import template as template
from .tasks import apply as apply
from .tasks import evaluate as evaluate
from .tasks import predict as predict
from .tasks import register as register
from .tasks import segment as segment
from .tasks import train as train

__version__: str
