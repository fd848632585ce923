from . import datasets as datasets
from . import distributions as distributions
from . import ops as ops
from . import plots as plots
from ._errors import InputError as InputError
from ._errors import SpatialWarning as SpatialWarning
from ._io import read_table as read_table
from ._models.autoregress import autoregress as autoregress
from ._models.model import Model as Model
from ._models.multilevel import Multilevel as Multilevel
from ._models.presets import CAR as CAR
from ._models.presets import DCAR as DCAR
from ._models.presets import OLS as OLS
from ._models.presets import SAC as SAC
from ._models.presets import SMA as SMA
from ._models.presets import SpatialError as SpatialError
from ._models.presets import SpatialLag as SpatialLag
from ._models.probabilities import model_probabilities as model_probabilities
from ._models.saving import load as load
from ._report import report as report
from ._report.publication import table as table
from ._results.compare import compare as compare
from ._results.compare import loo as loo
from ._results.fit import Fit as Fit
from ._results.hausman import hausman as hausman
from ._spec.prior import Prior as Prior
from ._study.bootstrap import bootstrap as bootstrap
from ._study.cross_validation import cross_validate as cross_validate
from ._study.search import search_weights as search_weights
from ._study.study import Study as Study
from ._weights import Weights as Weights

__version__: str
__all__: list[str]
