"""Linear algebra that knows no model: named data, sparse polynomials, and their elimination."""
