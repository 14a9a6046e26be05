"""Tensor-field layers in position and in q-space (Müller et al., 2021).

Features are (B, X, Y, Z, Q, D), or (B, X, Y, Z, D) without q. Their `types` count the channels of
order 0, 1, 2, …, so (7, 4) is seven scalars and then four vectors, and D = 19.
"""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Literal

import torch
from torch import Tensor, nn

from dwigeom.nn.constants import constant, placed
from dwigeom.nn.fields import FieldNorm, Fields
from dwigeom.nn.tensor_field import basis
from dwigeom.nn.unet import convolve


def _sizes(types: Sequence[int]) -> list[int]:
    return [count * (2 * order + 1) for order, count in enumerate(types)]


def _check(x: Tensor, *last: int) -> None:
    if x.ndim != 4 + len(last) or x.shape[4:] != last:
        raise ValueError(f"expected features (B, X, Y, Z, *{last}), not {tuple(x.shape)}")


def _shells(lengths: Tensor) -> list[Tensor]:
    """Return the indices of each set of `lengths` that are equal but for rounding."""
    rounded = (lengths / (64 * torch.finfo(lengths.dtype).eps)).round()
    values, shell = rounded.unique(return_inverse=True)
    return [(shell == n).nonzero()[:, 0] for n in range(len(values))]


class _Convolution(nn.Module):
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
        self.in_types, self.out_types, self.kernel_size = (
            tuple(in_types),
            tuple(out_types),
            kernel_size,
        )
        self.highest_q = (len(in_types) + len(out_types) - 1) * with_q
        self.weights, self.bias = nn.ParameterDict(), nn.Parameter(torch.zeros(out_types[0]))
        for out, into, paths in self._blocks():
            # Starting mostly at the middle voxel keeps small things from being blurred away.
            scale = torch.tensor([0.3 if path.bump else 1.0 for path in paths])[:, None, None]
            weight = scale * torch.randn(out_types[out], in_types[into], len(paths), shells, shells)
            self.weights[f"{out}_{into}"] = weight / (sum(in_types) * shells) ** 0.5

    def _blocks(self) -> Iterator[tuple[int, int, list[basis.Path]]]:
        for (out, m), (into, n) in product(enumerate(self.out_types), enumerate(self.in_types)):
            if m and n:
                yield out, into, self._paths(out, into)

    def _paths(self, out: int, into: int) -> list[basis.Path]:
        return basis.paths(out, into, self.kernel_size, self.highest_q > 0)

    def _spatial_kernel(self, radial: Tensor) -> Tensor:
        """Return (D′, moments·D, k, k, k), for out_types whose Gaussians in ‖q‖ are `radial`."""
        rows: dict[int, list[Tensor]] = {}
        for out, into, _ in self._blocks():
            weight = torch.einsum("cdtsr,s->cdtr", self.weights[f"{out}_{into}"], radial)
            fixed = placed(basis.spatial_basis(out, into, self.kernel_size, self.highest_q), weight)
            block = torch.einsum("cdtr,tohix->corhdix", weight, fixed)
            rows.setdefault(out, []).append(block.flatten(4, 5).flatten(2, 3).flatten(0, 1))
        kernel = torch.cat([torch.cat(row, 2) for row in rows.values()])
        return kernel.view(len(kernel), -1, *[self.kernel_size] * 3)

    def _biased(self, x: Tensor) -> Tensor:
        return x + nn.functional.pad(self.bias, (0, x.shape[-1] - len(self.bias)))


class PConv(_Convolution):
    """A steerable convolution over voxels.

    The kernel is a learnt sum of radial bumps φ times harmonics Y, and ⊗ couples it to the input by
    the Clebsch–Gordan coefficients. With Δp for the output's position less the input's::

        out(p) = Σ w·φ(‖Δp‖)·Y(Δp) ⊗ in(p − Δp) + b

    A call maps (B, X, Y, Z, D) to (B, x, y, z, D′), which is `size` − 1 voxels shorter along each
    axis. Only scalars have a bias.

    Args:
        in_types: the types that come in: how many channels have order 0, 1, 2, …
        out_types: the types that go out.
        kernel_size: voxels to a side of the kernel, an odd number.
        padding: voxels of zeros to put beyond each face first.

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
        """Return the kernel (D′, D, k, k, k), as `conv3d` takes it."""
        return self._spatial_kernel(self.bias.new_ones(1))

    def forward(self, x: Tensor) -> Tensor:
        _check(x, sum(_sizes(self.in_types)))
        out = convolve(x.movedim(-1, 1), self.kernel(), self.padding)
        return self._biased(out.movedim(1, -1))


class PQConv(_Convolution):
    """An unpadded convolution over voxels and q, equivariant when both turn together.

    As in `PConv`, with Δ for output less input, and a kernel that also depends on q::

        K = Σ w·φ(‖Δp‖)·φ(‖q_out‖)·φ(‖q_in‖)·[Y(Δp) ⊗ Y(Δq)]
        out(p, q_out) = Σ K ⊗ in(p − Δp, q_in) + b

    A call takes (B, X, Y, Z, Q, D), `q_in` (Q, 3) and `q_out` (Q′, 3), and gives
    (B, x, y, z, Q′, D′). The sum over q_in is a mean in each shell, so the weights fit any table.

    Args:
        in_types: the types that come in.
        out_types: the types that go out.
        radii: the values of ‖q‖ that each get a Gaussian, such as 0 and one for each shell.
        kernel_size: voxels to a side of the kernel.
        angular: "product" as above, or "difference" for Y(Δp − Δq), which the paper also tried.
            That one does not factor, and so always makes its dense kernel.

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
        if angular not in ("product", "difference"):
            raise ValueError(f"angular must be 'product' or 'difference', not {angular!r}")
        if not len(radii) == len(set(radii)) > 0:
            raise ValueError(f"radii must be one or more different lengths, not {radii}")
        self.radii, self.angular = tuple(radii), angular
        super().__init__(in_types, out_types, kernel_size, len(radii), True)

    def _paths(self, out: int, into: int) -> list[basis.Path]:
        if self.angular == "product":
            return super()._paths(out, into)
        orders, bumps = (
            range(abs(out - into), out + into + 1),
            range(basis.bump_count(self.kernel_size)),
        )
        return [basis.Path(order, 0, 0, bump) for order, bump in product(orders, bumps)]

    def kernel(self, q_in: Tensor, q_out: Tensor) -> Tensor:
        """Return the dense kernel (Q′, D′, Q, D, k, k, k), term by term as the paper writes it."""
        dp, dq = basis.window(self.kernel_size, q_in), q_out[:, None] - q_in
        bumps, outer = basis.bumps(self.kernel_size, q_in), basis.gaussians(q_out, self.radii)
        inner = basis.shell_means(q_in, self.radii)
        rows: dict[int, list[Tensor]] = {}
        for out, into, paths in self._blocks():
            weights = self.weights[f"{out}_{into}"]
            shape = len(weights), 2 * out + 1, len(q_in), weights.shape[1], 2 * into + 1
            block = q_in.new_zeros(len(q_out), *shape, len(dp))
            for (order, p, q, bump), weight in zip(paths, weights.unbind(2), strict=True):
                if self.angular == "difference":
                    y = basis.angular(order, dp - dq[:, :, None])
                else:
                    parts = basis.angular(p, dp), basis.angular(q, dq)
                    y = torch.einsum("fpq,xp,abq->abxf", basis.coupling(order, p, q, dp), *parts)
                y = torch.einsum("ofi,abxf->abxoi", basis.coupling(out, order, into, dp), y)
                radial = torch.einsum("cdsr,as,br->abcd", weight, outer, inner)
                block = block + torch.einsum(
                    "abcd,abxoi->acobdix", radial, y * bumps[:, bump, None, None]
                )
            rows.setdefault(out, []).append(block.flatten(4, 5).flatten(1, 2))
        kernel = torch.cat([torch.cat(row, 3) for row in rows.values()], 1)
        return kernel.unflatten(-1, [self.kernel_size] * 3)

    def reference(self, x: Tensor, q_in: Tensor, q_out: Tensor) -> Tensor:
        """Compute the same as a call, by one convolution with the dense kernel."""
        _check(x, len(q_in), sum(_sizes(self.in_types)))
        kernel = self.kernel(q_in, q_out).flatten(2, 3).flatten(0, 1)
        out = convolve(x.flatten(-2).movedim(-1, 1), kernel).movedim(1, -1)
        return self._biased(out.unflatten(-1, (len(q_out), -1)))

    def moment_matrix(self, q_in: Tensor, q_out: Tensor) -> Tensor:
        """Return the q part of every basis kernel, (Q, Q′, M). It has no learnt weight."""
        offsets = q_out - q_in[:, None]
        y = torch.cat([basis.angular(order, offsets) for order in range(self.highest_q + 1)], -1)
        inner = basis.shell_means(q_in, self.radii)
        return (inner[:, None, :, None] * y[:, :, None]).flatten(2)

    def from_moments(self, moments: Tensor, radius: Tensor) -> Tensor:
        """Finish from moments (B, X, Y, Z, Q′, M·D), for output points that share one ‖q‖."""
        radial = basis.gaussians(nn.functional.pad(radius.view(1, 1), (0, 2)), self.radii)[0]
        volumes = moments.permute(0, 4, 5, 1, 2, 3).flatten(0, 1)  # each point joins the batch
        out = convolve(volumes, self._spatial_kernel(radial))
        return self._biased(out.unflatten(0, (len(moments), -1)).permute(0, 3, 4, 5, 1, 2))

    def forward(self, x: Tensor, q_in: Tensor, q_out: Tensor) -> Tensor:
        """Convolve features sampled at `q_in` (Q, 3), and sample the result at `q_out` (Q′, 3)."""
        if self.angular == "difference":
            return self.reference(x, q_in, q_out)
        _check(x, len(q_in), sum(_sizes(self.in_types)))
        matrix, lengths = self.moment_matrix(q_in, q_out), q_out.norm(dim=1)
        # A shell shares one spatial kernel. A few of its points at a time keep the moments small.
        groups = [group for shell in _shells(lengths) for group in shell.split(8)]
        parts = []
        for group in groups:
            moments = torch.einsum("bxyzqd,qam->bxyzamd", x, matrix[:, group]).flatten(-2)
            parts.append(self.from_moments(moments, lengths[group[0]]))
        original_order = torch.cat(groups).argsort()
        return torch.cat(parts, -2)[..., original_order, :]


class QAverage(nn.Module):
    """Remove q by a learnt mean, whose weight for each channel depends on ‖q‖ alone.

    Each radius k has a Gaussian φₖ, and n(q) counts the points in the shell of q::

        out(p) = Σ wₖ·φₖ(‖q‖)·in(p, q) / n(q),  over k and q

    A call maps features (B, X, Y, Z, Q, D) and their points `q` (Q, 3) to (B, X, Y, Z, D).

    Args:
        types: how many channels have order 0, 1, 2, …
        radii: the values of ‖q‖ that each get a Gaussian.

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
        _check(x, len(q), sum(_sizes(self.types)))
        radial = basis.shell_means(q, self.radii)
        by_order = (radial @ self.weight).split(self.types, 1)
        # All the components of a tensor share its weight.
        weights = [w.repeat_interleave(2 * order + 1, 1) for order, w in enumerate(by_order)]
        return (x * torch.cat(weights, 1)).sum(-2)


@constant
def _to_components(types: tuple[int, ...]) -> Tensor:
    sizes = [2 * order + 1 for order, count in enumerate(types) for _ in range(count)]
    return torch.block_diag(*(torch.ones(1, size) for size in sizes))


class TensorGate(nn.Module):
    """`FieldNorm` and then `gate`, for tensors of any order.

    After the normalisation, each scalar s and each tensor t of a higher order become::

        s′ = s·sigmoid(s),   t′ = t·sigmoid(gate)

    A call maps (..., D) to (..., D′). The gates are the last scalars, and are used up.

    Args:
        types: those that it gives: how many channels have order 0, 1, 2, …
        norm: whether to normalise first.

    Attributes:
        in_types: the types that it takes, which have one more scalar for each other channel.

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
        if self.norm is not None:
            x = self._normalised(x, self.norm)
        # A scalar is its own gate. The matrix repeats each gate for its channel's components.
        scalars, gates = self.out_types[0], self.in_types[0]
        repeat = placed(_to_components(self.out_types), x)
        values = torch.cat([x[..., :scalars], x[..., gates:]], -1)
        return values * (x[..., :gates] @ repeat).sigmoid()

    def _normalised(self, x: Tensor, norm: FieldNorm) -> Tensor:
        fields = norm(self._as_fields(x))
        parts = [fields.scalars.flatten(1)]
        if len(self.in_types) > 1:
            for order, padded in enumerate(fields.vectors.split(self.in_types[1:], 3), 1):
                parts.append(padded[..., : 2 * order + 1].flatten(1))
        return torch.cat(parts, 1).view(*x.shape[:-1], -1)

    def _as_fields(self, x: Tensor) -> Fields:
        """Lay features (..., D) out as one row of voxels, with one direction.

        Zeros change no length, so every order can be padded and pass as a vector of the highest.
        """
        row = x.reshape(-1, 1, 1, x.shape[-1])
        scalars, *tensors = row.split(_sizes(self.in_types), -1)
        widest = 2 * len(self.in_types) - 1
        vectors = [row.new_zeros(len(row), 1, 1, 0, 1, widest)]  # there may be no others
        for order, part in enumerate(tensors, 1):
            size = 2 * order + 1
            channels = part.unflatten(-1, (self.in_types[order], 1, size))
            vectors.append(nn.functional.pad(channels, (0, widest - size)))
        return Fields(scalars[..., None], torch.cat(vectors, 3))
