"""Where the coil was at each trial, from a navigator's export or a plain table."""
