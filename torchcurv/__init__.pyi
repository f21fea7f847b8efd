"""The public names, and where each is loaded from."""

from . import energy as energy
from . import io as io
from . import metrics as metrics
from . import noise as noise
from . import ops as ops
from ._weights import load as load
from ._weights import save as save
from .data._optics import widefield_psf as widefield_psf
from .data._term import DataTerm as DataTerm
from .models._curvnet import CurvNet as CurvNet
from .models._reconstructor import Reconstructor as Reconstructor
from .priors._curvature import CurvaturePrior as CurvaturePrior
from .solvers import BCA as BCA
from .solvers import ALMSegmentation as ALMSegmentation
from .solvers import ALPDSegmentation as ALPDSegmentation
from .solvers import BCAf as BCAf
from .solvers import ElasticaALM as ElasticaALM
from .solvers import ElasticaALPD as ElasticaALPD
from .solvers import ElasticaBCD as ElasticaBCD
from .solvers import ElasticaLogits as ElasticaLogits
from .solvers import ElasticaSplitting as ElasticaSplitting
from .solvers import GaussianCurvature as GaussianCurvature
from .solvers import LearnedCurvature as LearnedCurvature
from .solvers import Solver as Solver
from .solvers import SplittingSegmentation as SplittingSegmentation
from .solvers import TotalVariation as TotalVariation
from .solvers._core.parameters import Range as Range
from .solvers._core.problem import Problem as Problem
from .solvers._core.result import Result as Result
from .tasks._deblur import deblur as deblur
from .tasks._denoise import Denoiser as Denoiser
from .tasks._denoise import denoise as denoise
from .tasks._despeckle import despeckle as despeckle
from .tasks._inpaint import inpaint as inpaint
from .tasks._poisson_gaussian import denoise_poisson_gaussian as denoise_poisson_gaussian
from .tasks._reconstruct import calibrate as calibrate
from .tasks._reconstruct import reconstruct as reconstruct
from .tasks._segment import segment as segment
from .tasks._surface import smooth_surface as smooth_surface
from .training._adapt import adapt as adapt

__version__: str
