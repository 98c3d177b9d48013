"""Array computations that the estimators share."""
