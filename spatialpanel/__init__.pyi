from . import datasets as datasets
from . import diagnostics as diagnostics
from . import games as games
from . import simulation as simulation
from . import weights as weights
from .errors import DataError as DataError
from .errors import EstimationError as EstimationError
from .errors import FormulaError as FormulaError
from .errors import SpatialPanelError as SpatialPanelError
from .errors import SpatialPanelWarning as SpatialPanelWarning
from .errors import WeightsError as WeightsError
from .estimators.coevolution_gmm import coevolution_gmm as coevolution_gmm
from .estimators.cre_gls import cre_gls as cre_gls
from .estimators.cre_iv import cre_iv as cre_iv
from .estimators.dynamic_gmm import dynamic_gmm as dynamic_gmm
from .estimators.endogenous_weights import endogenous_weights_iv as endogenous_weights_iv
from .estimators.iv import iv as iv
from .estimators.iv import ols as ols
from .estimators.qml import qml as qml
from .inputs.panel import Panel as Panel
from .results.compare import compare as compare
from .results.maps import choropleth as choropleth
from .results.results import Results as Results
from .simulation.runner import monte_carlo as monte_carlo
from .weights.core import PeriodWeights as PeriodWeights
from .weights.core import Weights as Weights

__version__: str
