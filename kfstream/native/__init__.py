"""What compiled code stands on: the Numba decorators, shared structs and small linear algebra."""
