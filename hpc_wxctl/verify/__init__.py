"""Step 3, verify: run each answer on the nonlinear model, and correct it."""
