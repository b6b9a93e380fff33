"""A compiled loop over BridgeStan's C functions, so that no Python stands between gradients."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from fisher.kernels.compiling import kernel
from fisher.support.arrays import Array, Indices


@intrinsic
def _call(_: Any, function: Any, arguments: Any) -> Any:
    """The C function at an address. Its arguments are pointers or flags, and it returns an int."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        words = [builder.extract_value(values[1], k) for k in range(len(arguments))]
        kind = ir.FunctionType(ir.IntType(32), [word.type for word in words])
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), words)

    return types.int32(function, arguments), generate


@kernel
def each_point(
    function: int,
    model: int,
    flags: tuple[int, int],
    points: Array,
    rng: int,
    results: Array,
    statuses: Indices,
) -> None:
    """Fill a row of ``results`` and a status, which is 0 on success, for each row of ``points``.

    With an ``rng`` the function is ``bs_param_constrain``. Without, it is
    ``bs_log_density_gradient``, and a row holds the density and then the gradient.
    """
    for i in range(len(points)):
        point, row = types.int64(points[i].ctypes.data), types.int64(results[i].ctypes.data)
        # No message is asked for, since it would have to be freed.
        arguments = model, flags[0], flags[1], point, row, rng if rng else row + 8, 0
        statuses[i] = _call(function, arguments)
