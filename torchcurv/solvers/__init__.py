"""One module for each algorithm, on a shared loop. Import them from ``torchcurv``."""

from ._alm import ElasticaALM
from ._alpd import ElasticaALPD
from ._bca import BCA, BCAf
from ._bcd import ElasticaBCD
from ._core.solver import Solver
from ._gaussian_curvature import GaussianCurvature
from ._logits import ElasticaLogits
from ._segmentation import ALMSegmentation, ALPDSegmentation, SplittingSegmentation
from ._splitting import ElasticaSplitting
from ._total_variation import TotalVariation

BY_NAME: dict[str, type[Solver]] = {
    solver.__name__: solver
    for solver in (
        TotalVariation,
        ElasticaSplitting,
        ElasticaALPD,
        ElasticaALM,
        ElasticaBCD,
        GaussianCurvature,
        BCA,
        BCAf,
        SplittingSegmentation,
        ALPDSegmentation,
        ALMSegmentation,
        ElasticaLogits,
    )
}
