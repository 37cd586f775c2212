"""The equal-area sample of shots along a space-filling curve (Healey et al. 2012)."""
