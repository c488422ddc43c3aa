"""Lightning modules, one for each method."""
