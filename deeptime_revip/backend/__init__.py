"""What :func:`register` replaces in deeptime and PyEMMA, and the adapters to their signatures."""

from .registry import is_registered, register, registered, unregister, unregistered

__all__ = ["is_registered", "register", "registered", "unregister", "unregistered"]
