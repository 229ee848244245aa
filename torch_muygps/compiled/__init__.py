"""What the Numba loops of the neighbour search and of the kriging engine are built from."""
