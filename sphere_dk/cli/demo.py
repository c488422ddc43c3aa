"""The simulated fields under the names that ``data=demo``, ``data=simulated`` and stored configs give."""

from sphere_dk.data.simulate import demo_observations as demo_observations
from sphere_dk.data.simulate import simulated_observations as simulated_observations
