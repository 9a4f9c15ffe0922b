from setuptools import Extension, setup

# Optional, so that a machine without a compiler still installs, and runs on numpy with a warning.
kernel = Extension(
    "nacre_core.field._kernel",
    sources=["core/nacre_core/field/_kernel.c"],
    depends=[f"core/nacre_core/field/{it}.h" for it in ("gf128", "gf256", "libcrypto", "sealing")],
    extra_compile_args=["-O3"],
    py_limited_api=True,
    optional=True,
)

setup(ext_modules=[kernel], options={"bdist_wheel": {"py_limited_api": "cp311"}})
