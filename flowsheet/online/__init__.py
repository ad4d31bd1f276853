"""What all estimators and controllers share."""
