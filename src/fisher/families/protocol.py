"""What ``fisher.approximate`` needs to know of a family."""

from typing import Protocol, runtime_checkable

from fisher.support.arrays import Array


@runtime_checkable
class Family(Protocol):
    """The densities q(θ) = exp{ψᵀs(θ) + g(ψ) + h(θ)}, with θ of length d and ψ of length m.

    ``theta`` and ``z`` hold k points, one a row. Any class with these methods is a family.
    """

    def start(self) -> Array:
        """Any valid ψ. The search for the target begins at its mean."""

    def valid(self, psi: Array) -> bool:
        """Whether ψ gives a density whose score has a finite variance."""

    def statistics(self, theta: Array) -> Array:
        """s(θ), of shape (k, m). It is not finite outside the support."""

    def derivative(self, theta: Array) -> Array:
        """D(θ), the derivative of s, of shape (k, d, m)."""

    def base_score(self, theta: Array) -> Array:
        """∇h(θ), of shape (k, d)."""

    def transform(self, psi: Array, z: Array) -> Array:
        """Map standard normal points smoothly to points of q. It gives draws and nodes alike."""

    def moments(self, psi: Array) -> tuple[Array, Array]:
        """The mean, of shape (d,), and the covariance, of shape (d, d)."""
