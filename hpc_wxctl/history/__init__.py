"""Every run of a campaign: the index, the budget, and asking the farm."""
