"""A square beam under a random load. Its margin is negative when it yields."""


def simulate(width, span, rng):
    """Take each input by name, and draw all that is random from `rng`."""
    strength = rng.lognormal(mean=5.8, sigma=0.07)  # MPa
    load = rng.gumbel(loc=1500, scale=200)  # N, at the middle of the span
    stress = 1.5 * load * span / width**3  # lengths in mm
    return {"margin": strength - stress}
