from . import datasets as datasets
from . import distributions as distributions
from . import ops as ops
from . import plots as plots
from ._errors import InputError as InputError
from ._errors import SpatialWarning as SpatialWarning
from ._io import read_table as read_table
from ._models import CAR as CAR
from ._models import DCAR as DCAR
from ._models import OLS as OLS
from ._models import SAC as SAC
from ._models import SMA as SMA
from ._models import SpatialError as SpatialError
from ._models import SpatialLag as SpatialLag
from ._models.autoregress import autoregress as autoregress
from ._models.multilevel import Multilevel as Multilevel
from ._models.probabilities import model_probabilities as model_probabilities
from ._priors import Prior as Prior
from ._report import report as report
from ._results.compare import compare as compare
from ._results.compare import loo as loo
from ._results.fit import Fit as Fit
from ._storage import load as load
from ._study.bootstrap import bootstrap as bootstrap
from ._study.cross_validation import cross_validate as cross_validate
from ._study.search import search_weights as search_weights
from ._study.study import Study as Study
from ._weights import Weights as Weights

__version__: str
__all__: list[str]
