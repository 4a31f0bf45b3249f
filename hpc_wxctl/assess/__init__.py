"""What an answer is worth: the check on held-out members, and the probe of linearity."""
