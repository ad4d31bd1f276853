"""Estimators on models with events and dead times, against `simulate` and closed forms."""
