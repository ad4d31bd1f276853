"""Real fluids: their properties follow temperature, pressure and composition."""
