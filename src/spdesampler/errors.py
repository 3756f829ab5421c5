"""What can go wrong that a user can fix. Every message names the cause and the remedy."""


class Error(Exception):
    """Base of all errors that a user can fix."""


class InputError(Error, ValueError):
    """An argument or a file is wrong, or asks for something that is not supported."""


class ConvergenceError(Error, RuntimeError):
    """A linear solve did not reach its tolerance."""


class ResourceError(Error):
    """The problem does not fit in memory, on disk or in an index range."""


class MissingDependencyError(Error, ImportError):
    """An optional part of the stack (MPI, PETSc, hypre, MFEM, METIS) is absent or does not work."""


class AccuracyWarning(UserWarning):
    """The result is computed as asked, but may not be what was meant."""


_WHEELS = {
    "mfem": "Linux on x86-64, and macOS 14 or later on ARM",
    "pymetis": "Linux on x86-64, and macOS",
}


def missing(package: str, purpose: str, cause: Exception) -> MissingDependencyError:
    """The error for a `purpose` that needs `package`, whose import raised `cause`."""
    remedy = f"Install it with `pip install {package}`."
    if package in _WHEELS:
        remedy += (
            f" It has wheels for {_WHEELS[package]}; elsewhere pip must compile it, and on "
            "Windows WSL is the easier way. Mesh.box with Hierarchy.refine works without it."
        )
    return MissingDependencyError(
        f"{purpose} needs {package}, which failed to load ({cause}). {remedy}"
    )
