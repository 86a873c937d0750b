"""Models drawn from a fit's posterior, and a policy's cost in each."""
