"""Checks of maximum likelihood: values, searches, supports, rankings and their speed."""
