"""The closed loop in simulation, and ensembles of runs."""
