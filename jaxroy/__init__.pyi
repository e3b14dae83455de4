"""The public names. Type checkers read this file, and at run time it says where to import each from."""

from .analysis.balance import balance as balance
from .analysis.comparison import compare as compare
from .analysis.comparison import evidence as evidence
from .analysis.cross_validation import loo as loo
from .analysis.prediction import posterior_predictive as posterior_predictive
from .analysis.prediction import predict as predict
from .analysis.prior_sensitivity import sensitivity as sensitivity
from .analysis.tables import checks as checks
from .analysis.tables import effects as effects
from .analysis.tables import summary as summary
from .data.errors import InputError as InputError
from .data.errors import JaxroyWarning as JaxroyWarning
from .data.examples import example as example
from .inference.fit import Fit as Fit
from .inference.geweke import geweke as geweke
from .inference.many import sample_many as sample_many
from .inference.sampling import sample as sample
from .models import FAMILIES as FAMILIES
from .models import family_of as family_of
from .models.custom.function import custom as custom
from .models.custom.numpyro_model import from_numpyro as from_numpyro
from .models.functions import log_density as log_density
from .models.functions import log_likelihood as log_likelihood
from .models.hurdle.model import hurdle as hurdle
from .models.panel_roy.model import panel_roy as panel_roy
from .models.roy.heckman import heckman as heckman
from .models.roy.model import roy as roy
from .models.simulation import simulate as simulate
from .models.spec import Model as Model
from .models.sweeps import blocks as blocks
from .models.tobit.model import tobit as tobit
from .models.tobit.ratio import ratio_cdf as ratio_cdf
from .models.tobit.ratio import ratio_conditional_mean as ratio_conditional_mean
from .models.tobit.ratio import ratio_pdf as ratio_pdf
from .models.tobit.statistics import tobit_statistics as tobit_statistics
from .models.twfe.model import twfe as twfe
from .output.arviz_export import to_arviz as to_arviz
from .output.plots import plot as plot
from .output.publication import table as table
from .output.report import report as report
from .output.saving import load as load
from .output.saving import save as save
from .runtime.precision import float64 as float64
from .studies.run import study as study

__version__: str
