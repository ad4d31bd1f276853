"""What a case is, and how its file is found, run and checked."""
