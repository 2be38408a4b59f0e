"""Moutoussamy, Nanty and Pauwels, "Emulators for stochastic simulation codes": a file a section.

Inside this package a density is a row of *masses*, f(tⱼ) Δt, which sum to 1 in any unit.
"""
