"""A deterministic code, whose only randomness is the transient that it is given."""

import numpy as np

RADIUS, WALL = 0.35, 0.05  # m
STRESS_PER_DEGREE = 3.2  # MPa, between the wall's surface and its mean
WALL_TIME = 90  # s, in which the wall's mean follows the water


def simulate(flaw, toughness, pressure, transient):
    time, water = np.loadtxt(transient, delimiter=",", skiprows=1, unpack=True)
    seconds = np.arange(time[-1])
    wall, chill = water[0], 0.0
    for surface in np.interp(seconds, time, water):
        wall += (surface - wall) / WALL_TIME
        chill = max(chill, wall - surface)
    stress = pressure * RADIUS / WALL + STRESS_PER_DEGREE * chill
    return {"margin": toughness - 1.12 * stress * np.sqrt(np.pi * flaw / 1000)}
