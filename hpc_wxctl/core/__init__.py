"""What every package shares: grids, runs, errors, limits and wording."""
