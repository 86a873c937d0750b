"""What nudges do and whom to send them to, in words, plots and pages."""
