"""The response to a nudge inside the fitted model."""
