"""What each command does, a module each. They are imported only when they run."""
