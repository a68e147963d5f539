"""GIS files, read from the local disk and projected to a plane. No studies and no meshes."""
