"""Seeded random models, each solved by both methods and in two systems of units."""
