"""Survey estimators of a mean: design-based, model-assisted, model-based and hybrid."""

from sylvar.estimate._areas import AreaEstimates
from sylvar.estimate._assisted import model_assisted, two_auxiliary, two_phase
from sylvar.estimate._direct import post_stratified, srs, stratified
from sylvar.estimate._hierarchical import HierarchicalModel, hierarchical_model
from sylvar.estimate._hybrid import hybrid
from sylvar.estimate._match import match_shots
from sylvar.estimate._model_based import hierarchical, model_based
from sylvar.estimate._small_area import small_area
from sylvar.estimate._tracks import tracks

__all__ = [
    "AreaEstimates",
    "HierarchicalModel",
    "hierarchical",
    "hierarchical_model",
    "hybrid",
    "match_shots",
    "model_assisted",
    "model_based",
    "post_stratified",
    "small_area",
    "srs",
    "stratified",
    "tracks",
    "two_auxiliary",
    "two_phase",
]
