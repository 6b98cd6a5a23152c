"""Lets FBTN's losses take Dask arrays. Installing it is enough: there is nothing to import."""
