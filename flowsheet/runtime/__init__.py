"""Online algorithms as data, and the two machines that run them."""
