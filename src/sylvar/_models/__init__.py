"""Formulas, fitted models and correlograms."""
