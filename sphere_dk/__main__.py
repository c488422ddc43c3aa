"""``python -m sphere_dk`` is the ``sphere-dk`` command."""

from sphere_dk.cli.entry import command

if __name__ == "__main__":
    command()
