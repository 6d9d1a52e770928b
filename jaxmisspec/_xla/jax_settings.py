"""The JAX settings that the library's traced code needs, and its words for what JAX refuses."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """Standard promotion whatever the caller has chosen, since every result's type is set explicitly.

    GPUs would also round float32 products to ten bits, in the user's functions too.
    """
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision("highest"),
    ):
        yield


@contextlib.contextmanager
def explained() -> Iterator[None]:
    try:
        yield
    except TypeError as error:
        if "forward-mode" in str(error) and "custom_vjp" in str(error):
            raise TypeError(
                "The model uses a function with a jax.custom_vjp, but a filter takes its Jacobians in "
                "forward mode. Give that function a jax.custom_jvp, which serves both modes. For a diffrax "
                "solver, pass adjoint=diffrax.ForwardMode()."
            ) from error
        if jax.sharding.get_abstract_mesh().manual_axes and (
            "manual ax" in str(error) or "varying" in str(error)
        ):
            raise TypeError(
                "A loop in this call begins with a value that all devices share, which shard_map refuses by "
                "default. Pass check_vma=False to jax.shard_map: the result is the same."
            ) from error
        raise
