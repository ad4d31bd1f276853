"""The compiled model: simulation, steady states, linearisation and augmentation."""
