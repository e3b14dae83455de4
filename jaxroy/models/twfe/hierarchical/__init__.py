"""Akiya's (2025) hierarchical model: t errors that follow AR(1), a scale for each unit, and pooled effects."""
