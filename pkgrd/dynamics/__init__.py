"""State, integrator, thermostats and barostat, in atomic units. They know a force provider and no file."""

__all__: list[str] = []
