"""The formats of rasters, and how their pixels lie on a habitat."""
