"""The ``sphere-dk`` command. Heavy libraries load late, so that help and mistakes are answered at once."""

from sphere_dk.cli.entry import main

__all__ = ["main"]
