"""From a path to settings, and from settings to ions: this layer opens the files that a run starts from."""
