"""An online algorithm as data: slots in one flat array, and routines of pure functions between them."""
