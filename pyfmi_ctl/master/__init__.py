"""Master algorithms: they step plants and controllers through time."""
