"""Parameters, initial states and noise levels from records."""
