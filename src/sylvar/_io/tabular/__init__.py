"""Tables, points, zones and GEDI granules."""
