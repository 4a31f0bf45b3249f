"""The loop that estimates the Jacobian, solves on it, and refines the answers."""
