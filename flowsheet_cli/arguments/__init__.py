"""From the command line to Python values: shared flags, and the logs that they name."""
