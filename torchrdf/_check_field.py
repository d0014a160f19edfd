"""A check of a user's field against finite differences."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ._base.convert import is_complex
from ._base.modes import eager, full_precision, no_autograd
from ._base.validation import locate
from ._checks.independence import COUPLED, COUPLING_ADVICE, coupled_items
from ._evaluation.black_box import BlackBox, normal_share
from ._evaluation.evaluator import Point
from ._evaluation.jacobian import AGREED_DIGITS, SAFETY, Comparison, Differences
from ._linalg.dense import divide, eps_of
from ._solve import prepare, tensors_of
from ._substitution import ComplexParts, Parts, has_parts


@dataclass(frozen=True)
class FieldReport:
    """What `check_field` found. It is true if `ok`, and prints as advice.

    Attributes:
        finite: whether the value is finite.
        tangent: whether the value is tangent.
        jvp_agrees: whether the field's own `jvp` matches finite differences; None without one.
        jvp_error: the largest relative error of that `jvp`; None without one.
        autograd_agrees: whether autograd can follow the field in x, and matches finite
            differences. If not, solves still work, but fall back on finite differences.
        problems: one sentence for each fault.

    Example:
        >>> report = rdf.check_field(torch.log, torch.tensor([-1.0]), geoopt.Euclidean())
        >>> report.ok, report.finite, report.problems
        (False, False, ('The value is not finite. Check its inputs.',))
    """

    finite: bool
    tangent: bool
    jvp_agrees: bool | None
    jvp_error: float | None
    autograd_agrees: bool
    problems: tuple[str, ...]

    @property
    def ok(self) -> bool:
        """Whether the field is finite, tangent, separate for each item, and true to its `jvp`."""
        return not self.problems

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        lines = list(self.problems) or ["The field passes."]
        if self.finite and not self.autograd_agrees:
            lines.append("Autograd cannot follow it in x, so derivatives will be slow.")
        return "\n".join(lines)


@eager
def check_field(
    field: Callable[..., Any], x: Any, manifold: Any = None, *, args: Sequence[Any] = ()
) -> FieldReport:
    """Check that a field is tangent at `x`, and that it agrees with its own Jacobian product.

    Args:
        field: `field(x, *args)`, which may have a method `jvp(x, v, *args)`.
        x: `(*batch, *point)`, any points of the manifold. Random ones show the most.
        manifold: any geoopt manifold; may be left out if `x` is a `ManifoldTensor`.
        args: further arguments of the field.

    Returns:
        A `FieldReport`. A fault in the field's values is reported there, and not raised.

    Raises:
        ValueError: if `x` is empty or not on the manifold, or the value has the wrong shape.

    Example:
        >>> sphere, x = geoopt.Sphere(), torch.tensor([0.6, 0.8])
        >>> print(rdf.check_field(lambda x: x**2, x, sphere))
        The value is not tangent. Return manifold.proju(x, value).
        >>> print(rdf.check_field(lambda x: sphere.proju(x, x**2), x, sphere))
        The field passes.
    """
    if is_complex(x):
        real = ComplexParts(x, manifold, "x", tensors_of(field, args))
        field, x, manifold = real.field(field), real.start, real.manifold
    if has_parts(x, manifold):
        parts = Parts(x, manifold, "x")
        field, x, manifold = parts.field(field), parts.start, parts.manifold
    with full_precision():
        space, args = prepare(field, x, manifold, args, "x")
        if space.x.numel() == 0:
            raise ValueError("x is an empty batch, so there is nothing to check.")
        with no_autograd():
            evaluator = BlackBox(field, args)
            return _examine(evaluator, evaluator.evaluate(space))


def _examine(field: BlackBox, point: Point) -> FieldReport:
    space, problems = point.space, []

    def passes(faulty: Tensor, fault: str, advice: str) -> bool:
        if bool(faulty.any()):
            problems.append(f"{fault}{locate(faulty.reshape(space.batch))}. {advice}")
        return not bool(faulty.any())

    if not passes(~space.is_finite(point.value), "The value is not finite", "Check its inputs."):
        return FieldReport(False, False, None, None, False, tuple(problems))
    scale, differences = field.sensitivity(point), Differences(field, point)
    tangent = passes(
        normal_share(point, scale) > 1,
        "The value is not tangent",
        "Return manifold.proju(x, value).",
    )
    passes(coupled_items(field, point), COUPLED, COUPLING_ADVICE)
    agrees, worst = None, None
    if field.jvp is not None:
        v = space.random_direction()
        slope = differences(v)
        size = space.safe_norm(slope).maximum(scale)
        error = space.safe_norm(field.own_product(point)(v) - slope)
        uncertainty = space.safe_norm(differences.slope_and_bend(v, 3.0)[0] - slope)
        agrees = passes(
            ~(error <= eps_of(v) ** AGREED_DIGITS * size + SAFETY * uncertainty),
            "The field's jvp does not match finite differences",
            "jvp(x, v) must be the derivative of the field at x along v.",
        )
        worst = float(divide(error, size).max())
    graph = field.graph(point)
    followed = graph is not None and Comparison(graph, differences).clears_autograd(scale)
    return FieldReport(True, tangent, agrees, worst, followed, tuple(problems))
