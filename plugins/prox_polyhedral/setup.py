"""Builds the optional C kernel. Without a compiler the install goes on and leaves it out."""

from setuptools import Extension, setup

kernel = Extension(
    "fbtn_prox_polyhedral._denoise",
    sources=["fbtn_prox_polyhedral/denoise.c"],
    py_limited_api=True,
    optional=True,
)
setup(ext_modules=[kernel], options={"bdist_wheel": {"py_limited_api": "cp311"}})
