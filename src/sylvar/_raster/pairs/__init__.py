"""The double sum Σ uᵢ·uⱼ·ρ(dᵢⱼ) over all pairs i ≠ j of a zone's pixels.

ρ is split into bands of distance. The nearest is summed on the pixels, and each further one, being smoother, on
a lattice eight times as coarse (multilevel summation). A block sums the first one
or two bands itself, with a halo, and hands on a few coarse nodes, from which the finish sums the rest.
"""

from sylvar._raster.pairs.block import block_pair_sums
from sylvar._raster.pairs.nodes import node_pair_sums
from sylvar._raster.pairs.plan import PairPlan, plan_pairs

__all__ = ["PairPlan", "block_pair_sums", "node_pair_sums", "plan_pairs"]
