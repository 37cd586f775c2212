"""From a canopy height model to the biomass of trees and plots, with its error (Xu et al. 2023)."""

from sylvar.trees._allometry import Allometry, field_biomass
from sylvar.trees._assimilate import assimilate
from sylvar.trees._assimilation import Assimilation
from sylvar.trees._detect import detect
from sylvar.trees._match import Matching, match

__all__ = ["Allometry", "Assimilation", "Matching", "assimilate", "detect", "field_biomass", "match"]
