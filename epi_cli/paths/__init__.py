"""The one route from a model to its paths, and from paths to observed series. Only this runs a solver."""
