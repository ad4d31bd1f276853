"""The installation, errors and warnings. Nothing here imports `flowsheet`, which may be shadowed or broken."""
