"""Formulas for rates: their text, their design matrices, and what they add to a model."""
