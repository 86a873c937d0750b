"""The methods that a controller is compared with."""
