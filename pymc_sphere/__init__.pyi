from . import data as data
from . import isotropy as isotropy
from . import plots as plots
from . import simulate as simulate
from . import sphere as sphere
from .data import field as field
from .data import read as read
from .diagnostics.scores import score as score
from .inference.gibbs_step import GibbsStep as GibbsStep
from .inference.marginal_step import MarginalStep as MarginalStep
from .inference.needlet_step import NeedletStep as NeedletStep
from .models.axial import Axial as Axial
from .models.convergence import ConvergenceWarning as ConvergenceWarning
from .models.fit import Fit as Fit
from .models.fit import load as load
from .models.matern import Matern as Matern
from .models.mle import MLEFit as MLEFit
from .models.needlet import GaussianNeedlet as GaussianNeedlet
from .models.needlet import Needlet as Needlet
from .models.profiles import ConstantProfile as ConstantProfile
from .models.profiles import CovariateProfile as CovariateProfile
from .models.profiles import LatitudeSpline as LatitudeSpline
from .models.profiles import NaturalSpline as NaturalSpline

__version__: str
