"""The simulation lab: populations with a known mean, and Monte Carlo studies of the estimators on them."""

from sylvar.simulate._handbook import HandbookTables, handbook_tables
from sylvar.simulate._landscape import Landscape, landscape
from sylvar.simulate._needed import plots_needed
from sylvar.simulate._population import population
from sylvar.simulate._results import PlotsNeeded, Study
from sylvar.simulate._study import study

__all__ = [
    "HandbookTables",
    "Landscape",
    "PlotsNeeded",
    "Study",
    "handbook_tables",
    "landscape",
    "plots_needed",
    "population",
    "study",
]
