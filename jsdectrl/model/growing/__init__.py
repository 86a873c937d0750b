"""Networks that gain users and links."""
