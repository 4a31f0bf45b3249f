"""MPI, kept at the edge: the rest of the program sees only `Ranks` and `Leader`."""
