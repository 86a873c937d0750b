"""The search for the parts, the time scales and the weights that held-out posts favour."""
