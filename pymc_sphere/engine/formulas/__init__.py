"""Formulas: their terms, their values at any rows, and the columns that they make."""
