from . import datasets as datasets
from . import designs as designs
from . import extend as extend
from . import priors as priors
from . import sklearn as sklearn
from . import testing as testing
from ._cache import enable_compilation_cache as enable_compilation_cache
from ._errors import ConvergenceWarning as ConvergenceWarning
from ._errors import DataWarning as DataWarning
from ._errors import DivergenceWarning as DivergenceWarning
from ._errors import InputError as InputError
from ._errors import InterruptedWarning as InterruptedWarning
from ._errors import MixpyroWarning as MixpyroWarning
from ._errors import SelectionWarning as SelectionWarning
from ._version import __version__ as __version__
from .api.fit import fit as fit
from .api.jump import ReversibleJumpFit as ReversibleJumpFit
from .api.load import load as load
from .api.result import Fit as Fit
from .data.files import read_table as read_table
from .inference.em.method import EM as EM
from .inference.gradient.nuts import NUTS as NUTS
from .inference.gradient.optimize import Optimize as Optimize
from .inference.gradient.svi import SVI as SVI
from .inference.method import Method as Method
from .inference.reversible_jump.kernel import (
    ReversibleJumpKernel as ReversibleJumpKernel,
)
from .inference.reversible_jump.method import ReversibleJump as ReversibleJump
from .inference.variational.method import Variational as Variational
from .models.base import Model as Model
from .models.base import Prior as Prior
from .models.custom import Mixture as Mixture
from .models.distributions.orthogonal import UniformOrthogonal as UniformOrthogonal
from .models.distributions.pearson_vii import (
    MultiScalePearsonVII as MultiScalePearsonVII,
)
from .models.gaussian import GaussianMixture as GaussianMixture
from .models.latent_class import LatentClassMixture as LatentClassMixture
from .models.multi_scale import MultiScaleMixture as MultiScaleMixture
from .models.shared_axes import SharedAxesMixture as SharedAxesMixture
from .models.student import StudentMixture as StudentMixture
from .studies.compare import compare as compare
from .studies.sensitivity import sensitivity as sensitivity
from .studies.study import study as study
