"""Finding the response coefficients that minimise the energy."""
