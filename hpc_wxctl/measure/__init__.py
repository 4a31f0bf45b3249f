"""Step 1, measure: every way to linearise the model."""
