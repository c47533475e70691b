"""Tomorrow's loads, plants and temperatures, from a site's own past."""
