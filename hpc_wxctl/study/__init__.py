"""The three steps in order, for a case or for a Jacobian file."""
