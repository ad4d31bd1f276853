"""Estimators and controllers as stand-alone C."""
