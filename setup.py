from setuptools import Extension, setup

# Optional, so that a machine without a compiler still installs, and runs on numpy with a warning.
kernel = Extension(
    "nacre_core.field._kernel",
    sources=["core/nacre_core/field/_kernel.c"],
    depends=["core/nacre_core/field/gf256.h", "core/nacre_core/field/gf128.h"],
    extra_compile_args=["-O3"],
    py_limited_api=True,
    optional=True,
)

setup(ext_modules=[kernel], options={"bdist_wheel": {"py_limited_api": "cp311"}})
