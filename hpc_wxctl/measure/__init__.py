"""Step 1: every way to linearise the model."""
