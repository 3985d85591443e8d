"""Updates of a forecast ensemble by one vector of observations, with tapers and inflation."""
