"""One module for each algorithm, on a shared loop. Import them from ``torchcurv``."""

from ._alm import ElasticaALM
from ._alpd import ElasticaALPD
from ._bca import BCA, BCAf
from ._bcd import ElasticaBCD
from ._core.solver import Solver
from ._gaussian_curvature import GaussianCurvature
from ._learned_curvature import LearnedCurvature
from ._logits import ElasticaLogits
from ._segmentation import ALMSegmentation, ALPDSegmentation, SplittingSegmentation
from ._splitting import ElasticaSplitting
from ._total_variation import TotalVariation

BY_NAME: dict[str, type[Solver]] = {
    name: kind for name, kind in globals().items() if isinstance(kind, type) and kind is not Solver
}
