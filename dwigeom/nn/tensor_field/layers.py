"""Tensor-field layers in position and in q-space (Müller et al., 2021).

Features are (B, X, Y, Z, Q, D), or (B, X, Y, Z, D) without q. Their `types` count the channels of
order 0, 1, 2, …, so (7, 4) is seven scalars and then four vectors, and D = 19.
"""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Literal

import torch
from torch import Tensor, nn

from dwigeom.geometry import (
    check_choice,
    check_shape,
    constant,
    full_precision,
    placed,
    widened,
    window,
)
from dwigeom.nn.fields import FieldNorm
from dwigeom.nn.layer import Layer
from dwigeom.nn.tensor_field import basis
from dwigeom.nn.unet import convolve


def sizes(types: Sequence[int]) -> list[int]:
    """Return how many components each order has, in all its channels."""
    return [count * (2 * order + 1) for order, count in enumerate(types)]


def _orders(types: Sequence[int]) -> list[int]:
    return [order for order, count in enumerate(types) if count]


@constant
def _to_components(types: tuple[int, ...]) -> Tensor:
    """Return the matrix (C, D) that says which components belong to each channel."""
    ones = [torch.ones(1, 2 * order + 1) for order, count in enumerate(types) for _ in range(count)]
    return torch.block_diag(*ones)


def _for_components(values: Tensor, types: tuple[int, ...]) -> Tensor:
    """Repeat a value for each channel (..., C) for all of its components (..., D)."""
    return values @ placed(_to_components(types), values)


class _Convolution(Layer):
    """The weights that both layers have, and the kernel that they make on the q-moments."""

    def __init__(
        self,
        in_types: Sequence[int],
        out_types: Sequence[int],
        kernel_size: int,
        shells: int,
        with_q: bool,
    ) -> None:
        super().__init__()
        if kernel_size < 1 or kernel_size % 2 == 0:
            raise ValueError(f"kernel_size must be odd, not {kernel_size}")
        if not any(in_types) or not any(out_types) or min(*in_types, *out_types) < 0:
            raise ValueError(f"types must count some channels, not {in_types} and {out_types}")
        self.in_types, self.out_types = tuple(in_types), tuple(out_types)
        self.kernel_size = kernel_size
        self._highest_q = (len(in_types) + len(out_types) - 1) * with_q
        self.weights, self.bias = nn.ParameterDict(), nn.Parameter(torch.zeros(out_types[0]))
        for out, into in product(_orders(out_types), _orders(in_types)):
            paths = self._paths(out, into)
            # Starting mostly at the middle voxel keeps small things from being blurred away.
            scale = torch.tensor([0.3 if path.bump else 1.0 for path in paths])[:, None, None]
            weight = scale * torch.randn(out_types[out], in_types[into], len(paths), shells, shells)
            self.weights[f"{out}_{into}"] = weight / (sum(in_types) * shells) ** 0.5

    def _assemble(self, block: Callable[[int, int, Tensor], Tensor]) -> Tensor:
        """Return the kernel (Q′, D′, M, D, k, k, k), from a block for each pair of orders.

        `block(out, into, weight)` gives (Q′, channels, components, M, channels, components, k³).
        """
        rows = []
        for out in _orders(self.out_types):
            row = [
                block(out, into, self.weights[f"{out}_{into}"]) for into in _orders(self.in_types)
            ]
            rows.append(torch.cat([x.flatten(4, 5).flatten(1, 2) for x in row], 3))
        return torch.cat(rows, 1).unflatten(-1, [self.kernel_size] * 3)

    def _paths(self, out: int, into: int) -> list[basis.Path]:
        return basis.paths(out, into, self.kernel_size, self._highest_q > 0)

    def _spatial_kernels(self) -> Tensor:
        """Return the kernel on the moments for each Gaussian in ‖q_out‖, (K, D′, M·D, k, k, k)."""

        def block(out: int, into: int, weight: Tensor) -> Tensor:
            fixed = basis.spatial_basis(out, into, self.kernel_size, self._highest_q)
            return torch.einsum("cdtsr,tohix->scorhdix", weight, placed(fixed, weight)).flatten(
                3, 4
            )

        return self._assemble(block).flatten(2, 3)

    def _check(self, x: Tensor, *points: int) -> None:
        check_shape("features", x, *"BXYZ", *points, sum(sizes(self.in_types)))

    def _biased(self, x: Tensor) -> Tensor:
        return x + nn.functional.pad(self.bias, (0, x.shape[-1] - len(self.bias)))


class PConv(_Convolution):
    """A steerable convolution over voxels.

    The kernel is a learnt sum of radial bumps φ times harmonics Y, and ⊗ couples it to the input by
    the Clebsch–Gordan coefficients. With Δp for the output's position less the input's::

        out(p) = Σ w·φ(‖Δp‖)·Y(Δp) ⊗ in(p − Δp) + b

    Only scalars have a bias.

    Args:
        in_types: the types that come in: how many channels have order 0, 1, 2, …
        out_types: the types that go out.
        kernel_size: voxels to a side of the kernel, an odd number.
        padding: voxels of zeros to put beyond each face first.

    Shape:
        - Input: (B, X, Y, Z, D).
        - Output: (B, x, y, z, D′), where x = X + 2·padding − kernel_size + 1.

    Examples:
        >>> layer = PConv((2, 1), (3, 0, 1), kernel_size=3)  # D = 2 + 3, and D′ = 3 + 5
        >>> layer(torch.ones(1, 4, 5, 6, 5)).shape
        torch.Size([1, 2, 3, 4, 8])
    """

    def __init__(
        self,
        in_types: Sequence[int],
        out_types: Sequence[int],
        kernel_size: int = 5,
        *,
        padding: int = 0,
    ) -> None:
        super().__init__(in_types, out_types, kernel_size, 1, False)
        self.padding = padding

    def kernel(self) -> Tensor:
        """Return the kernel.

        Returns:
            (D′, D, k, k, k), as `conv3d` takes it.
        """
        return self._spatial_kernels()[0]

    def forward(self, x: Tensor) -> Tensor:
        self._check(x)
        out = convolve(x.movedim(-1, 1), self.kernel(), self.padding)
        return self._biased(out.movedim(1, -1))


class PQConv(_Convolution):
    """An unpadded convolution over voxels and q, equivariant when both turn together.

    As in `PConv`, with Δ for output less input, and a kernel that also depends on q::

        K = Σ w·φ(‖Δp‖)·φ(‖q_out‖)·φ(‖q_in‖)·[Y(Δp) ⊗ Y(Δq)]
        out(p, q_out) = Σ K ⊗ in(p − Δp, q_in) + b

    This is the layer's equation in Müller et al. The sum over q_in is a mean in each shell, so the
    weights fit any table.

    Args:
        in_types: the types that come in.
        out_types: the types that go out.
        radii: the values of ‖q‖ that each get a Gaussian, such as 0 and one for each shell.
        kernel_size: voxels to a side of the kernel.
        angular: "product" as above, or "difference" for Y(Δp − Δq), which the paper also tried.
            That one does not factor, and so always makes its dense kernel.

    Shape:
        - Input: (B, X, Y, Z, Q, D), `q_in` (Q, 3) and `q_out` (Q′, 3).
        - Output: (B, x, y, z, Q′, D′), where x = X − kernel_size + 1.

    Examples:
        >>> q = torch.cat([torch.zeros(1, 3), torch.eye(3)])
        >>> PQConv((1,), (2, 1), kernel_size=3)(torch.ones(1, 3, 4, 5, 4, 1), q, q[:2]).shape
        torch.Size([1, 1, 2, 3, 2, 5])
    """

    def __init__(
        self,
        in_types: Sequence[int],
        out_types: Sequence[int],
        radii: Sequence[float] = (0.0, 1.0),
        kernel_size: int = 5,
        *,
        angular: Literal["product", "difference"] = "product",
    ) -> None:
        check_choice("angular", angular, ("product", "difference"))
        if not len(radii) == len(set(radii)) > 0:
            raise ValueError(f"radii must be one or more different lengths, not {radii}")
        self.angular = angular
        super().__init__(in_types, out_types, kernel_size, len(radii), True)
        self.radii = tuple(radii)

    def _paths(self, out: int, into: int) -> list[basis.Path]:
        if self.angular == "product":
            return super()._paths(out, into)
        orders = range(abs(out - into), out + into + 1)
        bumps = range(basis.bump_count(self.kernel_size))
        return [basis.Path(order, 0, 0, bump) for order, bump in product(orders, bumps)]

    def kernel(self, q_in: Tensor, q_out: Tensor) -> Tensor:
        """Return the dense kernel, term by term as the paper writes it.

        Args:
            q_in: the points (Q, 3) of the input.
            q_out: the points (Q′, 3) of the output.

        Returns:
            (Q′, D′, Q, D, k, k, k).
        """
        dq = basis.differences(q_out[:, None], q_in)
        dp, bumps = window(self.kernel_size, dq), basis.bumps(self.kernel_size, dq)
        outer, inner = basis.gaussians(q_out, self.radii), basis.shell_means(q_in, self.radii)

        def block(out: int, into: int, weight: Tensor) -> Tensor:
            total = dq.new_zeros(())
            for number, (order, p, q, bump) in enumerate(self._paths(out, into)):
                if self.angular == "difference":
                    y = basis.angular(order, dp - dq[:, :, None])
                else:
                    parts = basis.angular(p, dp), basis.angular(q, dq)
                    y = torch.einsum("fpq,xp,abq->abxf", basis.coupling(order, p, q, dp), *parts)
                y = torch.einsum("ofi,abxf->aboix", basis.coupling(out, order, into, dp), y)
                radial = torch.einsum("cdsr,as,br->abcd", weight[:, :, number].to(dq), outer, inner)
                total = total + torch.einsum("abcd,aboix->acobdix", radial, y * bumps[:, bump])
            return total

        return self._assemble(block)

    def reference(self, x: Tensor, q_in: Tensor, q_out: Tensor) -> Tensor:
        """Compute the same as a call, by one convolution with the dense kernel.

        Args:
            x: features (B, X, Y, Z, Q, D).
            q_in: the points (Q, 3) of the input.
            q_out: the points (Q′, 3) of the output.

        Returns:
            (B, x, y, z, Q′, D′).
        """
        self._check(x, len(q_in))
        kernel = self.kernel(q_in, q_out).flatten(2, 3).flatten(0, 1).to(x)
        out = convolve(x.flatten(-2).movedim(-1, 1), kernel).movedim(1, -1)
        return self._biased(out.unflatten(-1, (len(q_out), -1)))

    def moment_matrix(self, q_in: Tensor, q_out: Tensor) -> Tensor:
        """Return the q part of every basis kernel. It has no learnt weight.

        Args:
            q_in: the points (Q, 3) of the input.
            q_out: the points (Q′, 3) of the output.

        Returns:
            (Q, Q′, M), which takes features to their M moments at each point of the output.
        """
        offsets = basis.differences(q_out, q_in[:, None])
        y = torch.cat([basis.angular(order, offsets) for order in range(self._highest_q + 1)], -1)
        inner = basis.shell_means(q_in, self.radii)
        return (inner[:, None, :, None] * y[:, :, None]).flatten(2)

    def from_moments(self, moments: Tensor, radius: Tensor) -> Tensor:
        """Finish the convolution from the moments over q.

        Args:
            moments: (B, X, Y, Z, Q′, M·D), made with `moment_matrix`.
            radius: ‖q‖ of the output's points: a scalar if they share it, or else (Q′,).

        Returns:
            (B, x, y, z, Q′, D′).
        """
        return self._finish(moments, radius.view(-1, 1), self._spatial_kernels())

    def _finish(self, moments: Tensor, q: Tensor, kernels: Tensor) -> Tensor:
        radial = basis.gaussians(q, self.radii).to(kernels)
        # The channels go last in memory, where `convolve` wants them.
        kernel = torch.einsum("as,soxyzi->aoxyzi", radial, kernels.movedim(2, -1)).flatten(0, 1)
        # Points that share a kernel join the batch. Otherwise each is a group of channels.
        batch, x, y, z, points, width = moments.shape
        volumes = moments.movedim((4, 5), (1, 2)).reshape(-1, len(q) * width, x, y, z)
        out = convolve(volumes, kernel.movedim(-1, 1), groups=len(q))
        return self._biased(out.reshape(batch, points, -1, *out.shape[2:]).movedim((1, 2), (4, 5)))

    def forward(self, x: Tensor, q_in: Tensor, q_out: Tensor) -> Tensor:
        """Convolve features sampled at `q_in`, and sample the result at `q_out`.

        Args:
            x: features (B, X, Y, Z, Q, D).
            q_in: the points (Q, 3) of the input.
            q_out: the points (Q′, 3) of the output.

        Returns:
            (B, x, y, z, Q′, D′).
        """
        if self.angular == "difference":
            return self.reference(x, q_in, q_out)
        self._check(x, len(q_in))
        matrix, kernels = self.moment_matrix(q_in, q_out).to(x), self._spatial_kernels()
        parts = []
        # A few points at a time keep the moments small.
        for columns, q in zip(matrix.split(8, 1), widened(q_out).split(8), strict=True):
            moments = torch.einsum("bxyzqd,qam->bxyzamd", x, columns).flatten(-2)
            parts.append(self._finish(moments, q, kernels))
        return torch.cat(parts, -2)


class QAverage(Layer):
    """Remove q by a learnt mean, whose weight for each channel depends on ‖q‖ alone.

    Each radius k has a Gaussian φₖ, and n(q) counts the points in the shell of q::

        out(p) = Σ wₖ·φₖ(‖q‖)·in(p, q) / n(q),  over k and q

    Args:
        types: how many channels have order 0, 1, 2, …
        radii: the values of ‖q‖ that each get a Gaussian.

    Shape:
        - Input: (B, X, Y, Z, Q, D), and its points `q` (Q, 3).
        - Output: (B, X, Y, Z, D).

    Examples:
        >>> q = torch.cat([torch.zeros(1, 3), torch.eye(3)])
        >>> QAverage((2, 1))(torch.ones(1, 2, 2, 2, 4, 5), q).shape
        torch.Size([1, 2, 2, 2, 5])
    """

    def __init__(self, types: Sequence[int], radii: Sequence[float] = (0.0, 1.0)) -> None:
        super().__init__()
        self.types, self.radii = tuple(types), tuple(radii)
        self.weight = nn.Parameter((1 + torch.randn(len(radii), sum(types)) / 2) / len(radii))

    def forward(self, x: Tensor, q: Tensor) -> Tensor:
        check_shape("features", x, *"BXYZ", len(q), sum(sizes(self.types)))
        weights = basis.shell_means(q, self.radii).to(self.weight) @ self.weight
        return (x * _for_components(weights, self.types)).sum(-2)


class TensorGate(Layer):
    """`FieldNorm` and then `gate`, for tensors of any order.

    After the normalisation, each scalar s and each tensor t of a higher order become::

        s′ = s·sigmoid(s),   t′ = t·sigmoid(gate)

    The gates are the last scalars, and are used up.

    Args:
        types: those that it gives: how many channels have order 0, 1, 2, …
        norm: whether to normalise first.

    Attributes:
        in_types: the types that it takes, which have one more scalar for each other channel.

    Shape:
        - Input: (..., D), of `in_types`.
        - Output: (..., D′), of `types`, which the layer keeps as `out_types`.

    Examples:
        >>> layer = TensorGate((2, 1))
        >>> layer.in_types
        (3, 1)
        >>> layer(torch.randn(10, 6)).shape
        torch.Size([10, 5])
    """

    def __init__(self, types: Sequence[int], *, norm: bool = True) -> None:
        super().__init__()
        self.in_types, self.out_types = (sum(types), *types[1:]), tuple(types)
        self.norm = FieldNorm(sum(types), sum(types[1:])) if norm else None

    def forward(self, x: Tensor) -> Tensor:
        check_shape("features", x, "...", sum(sizes(self.in_types)))
        if self.norm is not None:
            x = self._normalised(x, self.norm).to(x)
        scalars, gates = self.out_types[0], self.in_types[0]  # a scalar is its own gate
        values = torch.cat([x[..., :scalars], x[..., gates:]], -1)
        return values * _for_components(x[..., :gates], self.out_types).sigmoid()

    @full_precision
    def _normalised(self, x: Tensor, norm: FieldNorm) -> Tensor:
        parts = enumerate(x[None].split(sizes(self.in_types), -1))
        scalars, *tensors = (part.unflatten(-1, (-1, 1, 2 * order + 1)) for order, part in parts)
        scale, shift = norm.scale_and_shift(scalars[..., 0], *tensors)
        shift = nn.functional.pad(shift, (0, x.shape[-1] - len(shift)))
        return torch.addcmul(shift, x, _for_components(scale, self.in_types))
