"""Steerable convolution on Ω = R³ × S² (Cortés et al., Eqs. 8 and 9)."""

import itertools
import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from dwigeom.geometry import full_precision, log, transport
from dwigeom.nn.fields import Fields, gate
from dwigeom.nn.layer import Layer
from dwigeom.nn.steerable import factored
from dwigeom.nn.steerable.factored import RADIAN, Table, neighbours

_HIDDEN = 10


class SteerableConv(Layer):
    """Convolve `Fields` over a 3³ window of voxels and a hemisphere of directions.

    The sum runs over the offsets Δ and the directions g′, and an MLP makes a to e from ‖v‖²::

        out(p, g) = Σ w(g, g′)·K(v)·transport(in(p + Δ, g′)),  v = (Δ, 2·Log_g g′)

        K(v) = [ a     c·vᵀ        ]
               [ b·v   d·I + e·vvᵀ ]

    These are Eqs. 8 and 9 of Cortés et al. No weight belongs to a direction, so any table will do.

    Args:
        in_types: the numbers of scalar and of vector channels that come in.
        out_types: the numbers that go out.
        coupled: add terms in ⟨Δ, g⟩ and g, which have SE(3)'s symmetry and not SO(5)'s.

    Shape:
        - Input: `Fields` of scalars (B, X, Y, Z, S, N) and vectors (B, X, Y, Z, V, N, 6), with or
          without the batch axis, and their unit `directions` (N, 3).
        - Output: the same, with the S and V of `out_types`.

    Examples:
        >>> from dwigeom.geometry import hemisphere
        >>> fields = Fields.of(torch.rand(4, 5, 6, 1, 12))
        >>> out = SteerableConv((1, 0), (2, 3))(fields, hemisphere(12))
        >>> out.scalars.shape, out.vectors.shape
        (torch.Size([4, 5, 6, 2, 12]), torch.Size([4, 5, 6, 3, 12, 6]))
    """

    mixed = False  # whether its sums and products train in bfloat16

    def __init__(
        self, in_types: tuple[int, int], out_types: tuple[int, int], *, coupled: bool = False
    ) -> None:
        super().__init__()
        self.in_types, self.out_types, self.coupled = in_types, out_types, coupled
        (s, v), (s_out, v_out) = in_types, out_types
        self._shapes = [(s_out, s), (v_out, s), (s_out, v), (v_out, v), (v_out, v)]
        self._gain = (s + 2 * v) ** -0.5
        # The hidden units start as bumps at ‖v‖² = 0, 1, 2, …, so each ring can learn by itself.
        self.centres = nn.Parameter(torch.arange(float(_HIDDEN)))
        self.sharpness = nn.Parameter(torch.ones(_HIDDEN))
        self.weight = nn.Parameter(torch.randn(_HIDDEN, sum(map(math.prod, self._shapes))) / 2)
        self.bias = nn.Parameter(torch.zeros(s_out))
        shapes = [(s_out, s + v), (v_out, s + v), (v_out, v)] if coupled else []
        self.coupling = nn.ParameterList(torch.randn(shape) / 2 for shape in shapes)
        # Several processes would wait for the gradient of an empty parameter.
        for parameter in self.parameters():
            parameter.requires_grad_(parameter.numel() > 0)

    @full_precision
    def _radial(self, squares: Tensor, weights: Tensor | float = 1.0) -> list[Tensor]:
        """Return a to e, each (..., out, in), at squared lengths (...), times `weights`."""
        squares = squares[..., None]
        # The ceiling keeps clear of denormal floats, on which a CPU is many times slower.
        hidden = (-(self.sharpness * (squares - self.centres)).square().clamp_max(20)).exp()
        damping = (1 + squares).rsqrt()  # the outer rings have more voxels, and v is longer there
        entries = self._gain * weights * damping * hidden @ self.weight.to(hidden)
        parts = zip(entries.split([*map(math.prod, self._shapes)], -1), self._shapes, strict=True)
        a, b, c, d, e = (part.unflatten(-1, shape) for part, shape in parts)
        return [a, b, c, d, e * damping[..., None]]

    def kernel(self, offsets: Tensor) -> Tensor:
        """Return the kernel, which solves Eq. 9 of Cortés et al.

        Args:
            offsets: v, (..., D). D is 5 in a frame of the tangent space, or 6 with the sphere lying
                in R³.

        Returns:
            K(v), (..., S′ + D·V′, S + D·V): scalars first, then vectors.
        """
        a, b, c, d, e = self._radial(offsets.square().sum(-1))
        eye = offsets.new_ones(offsets.shape[-1]).diag()
        to_vector = torch.einsum("...os,...i->...ois", b, offsets).flatten(-3, -2)
        to_scalar = torch.einsum("...ov,...j->...ovj", c, offsets).flatten(-2)
        between = torch.einsum("...ov,ij->...oivj", d, eye)
        between = between + torch.einsum("...ov,...i,...j->...oivj", e, offsets, offsets)
        return factored.blocks([[a, to_scalar], [to_vector, between.flatten(-2).flatten(-3, -2)]])

    def _coupled_terms(self, sources: Tensor, step: Tensor, g: Tensor) -> Tensor:
        """Return what the features (..., S + 6V) at an offset add in their own direction g."""
        to_scalars, to_along, to_turn = self.coupling
        count, dot = self.in_types[0], step @ g
        scalars, u = sources[..., :count], sources[..., count:].unflatten(-1, (-1, 6))[..., :3]
        forward = torch.cat([dot * scalars, ~step.any() * u @ g], -1) @ to_along.T
        across = dot * to_turn @ (u - u @ g.outer(g))
        vectors = torch.cat([forward[..., None] * g, across], -1).flatten(-2)
        scalars = dot * torch.cat([dot * scalars, u @ g], -1) @ to_scalars.T
        return self._gain * 4 ** -(step @ step) * torch.cat([scalars, vectors], -1)

    def reference(self, fields: Fields, directions: Tensor) -> Fields:
        """Compute the same as a call, literally: gather each neighbour, transport it, multiply.

        Args:
            fields: with the channels of `in_types`.
            directions: the unit vectors (N, 3) that they are sampled at.

        Returns:
            Fields on the same voxels and directions, with the channels of `out_types`.
        """
        fields.check(*self.in_types, len(directions))
        weights, signs = neighbours(directions)
        (x, y, z), (spatial, tangent) = fields.scalars.shape[-5:-2], fields.vectors.split(3, -1)
        results = []
        for n, g in enumerate(directions):
            sign = signs[n, :, None]
            near = sign * directions  # of g′ and −g′, the one nearer to g
            vectors = torch.cat([spatial, transport(near, g, sign * tangent)], -1)
            sources = torch.cat([fields.scalars.mT, vectors.transpose(-3, -2).flatten(-2)], -1)
            padded, total = nn.functional.pad(sources, (0, 0) * 2 + (1, 1) * 3), g.new_zeros(())
            for i, j, k in itertools.product(range(3), repeat=3):
                shifted = padded[..., i : i + x, j : j + y, k : k + z, :, :]
                step = g.new_tensor([i, j, k]) - 1
                v = torch.cat([step.expand_as(near), RADIAN * log(g, near)], -1)
                kernel = weights[n, :, None, None] * self.kernel(v)
                total = total + torch.einsum("...mi,moi->...o", shifted, kernel)
                if self.coupled:
                    total = total + self._coupled_terms(shifted[..., n, :], step, g)
            results.append(total)

        s_out, v_out = self.out_types
        scalars, vectors = torch.stack(results, -1).split([s_out, 6 * v_out], -2)
        return Fields(scalars + self.bias[:, None], vectors.unflatten(-2, (v_out, 6)).mT)

    def forward(
        self,
        fields: Fields,
        directions: Tensor | Table,
        then: Callable[[Fields], Fields] | None = None,
    ) -> Fields:
        """Convolve fields.

        A large volume goes slab by slab, and its moment sums are made again in the backward pass.

        Args:
            fields: with the channels of `in_types`.
            directions: the unit vectors (N, 3) that they are sampled at.
            then: a function to apply to the result. With `gate`, that saves memory.

        Returns:
            Fields on the same voxels and directions, with the channels of `out_types`.
        """
        table = directions if isinstance(directions, Table) else factored.table_of(directions)
        fields.check(*self.in_types, len(table.directions))
        matrices = factored.matrices(self._radial(table.squares, table.weights[..., None]), table)
        coupling = [self._gain * weight for weight in self.coupling]
        plan = [table.directions, table.frames, *matrices, self.bias[:, None], *coupling]
        dtype = torch.bfloat16 if self.mixed and self.training else fields.scalars.dtype
        parts = factored.convolve(fields, plan, then is gate, dtype)
        out = Fields(*(x.to(fields.scalars) for x in parts))
        # Only the gate goes slab by slab: another function may hold weights, or look around.
        return out if then is None or then is gate else then(out)
