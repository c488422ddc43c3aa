"""The simulated field behind ``data=demo``."""

from sphere_dk.data.records import Observations


def demo_observations(n: int, seed: int) -> Observations:
    """``n`` noisy values of a made-up temperature, as if read from a file."""
    if type(n) is not int or n < 1:
        raise ValueError(f"data.n must be a whole number, 1 or more, not {n!r}.")
    from sphere_dk.data.simulate import demo_field

    lon, lat, values = demo_field(n, seed)
    return Observations(lon, lat, values, name="temperature", long_name="Simulated temperature", units="degC")
