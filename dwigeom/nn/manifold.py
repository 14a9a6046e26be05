"""The manifold-valued layers of Bouza, Yang and Vemuri (2023).

Their images (B, C, X, Y, Z, M) hold points on a sphere. Read `ops/reference.py` first: it has the
formulas of MVC and MVVS, whose Exp and Log are in `geometry/sphere.py`. This file gives them
weights and adds ManifoldFC. The network is `models/registration/manifold.py`.
"""

import torch
from torch import Tensor, nn

from dwigeom import ops
from dwigeom.geometry import check_shape, frechet_mean
from dwigeom.nn.layer import Layer


class ManifoldConv(Layer):
    """Convolve an image of points on a sphere: `ops.mvc` or `ops.mvvs`, with weights of its own.

    The points x of a window are summed in the tangent space at its middle point y::

        T(w) = Σ w·Log_y x,  over the window and the input channels
        out  = Exp_y(T(weight) + Σᵣ T(leftᵣ) ⊙ T(rightᵣ))

    It has no bias and needs no activation: Log and Exp are not linear.

    Args:
        in_channels: the channels that come in.
        out_channels: the channels that go out.
        kernel_size: voxels to a side of the window, an odd number.
        stride: the step between windows.
        padding: voxels added at each face, which hold the uniform point.
        rank: how many products the sum over r has. 0 is MVC, and more is MVVS.

    Shape:
        - Input: (B, C, X, Y, Z, M), for C = `in_channels`.
        - Output: unit vectors (B, C′, X′, Y′, Z′, M), with the sizes of an ordinary convolution.

    Examples:
        >>> out = ManifoldConv(2, 4, rank=1, padding=1)(torch.rand(1, 2, 5, 5, 5, 45))
        >>> out.shape
        torch.Size([1, 4, 5, 5, 5, 45])
        >>> torch.allclose(out.norm(dim=-1), torch.tensor(1.0), atol=1e-4)  # still on the sphere
        True
    """

    factors: Tensor | None
    mixed = False  # whether its products train in half precision on a GPU

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: int = 3,
        *,
        stride: int = 1,
        padding: int = 0,
        rank: int = 0,
    ) -> None:
        super().__init__()
        self.in_channels, self.out_channels = in_channels, out_channels
        self.kernel_size, self.stride, self.padding, self.rank = kernel_size, stride, padding, rank
        shape = (out_channels, in_channels, kernel_size, kernel_size, kernel_size)
        size = (in_channels * kernel_size**3) ** -0.5
        self.weight = nn.Parameter(size * torch.randn(shape))
        # Each factor's gradient is proportional to the other, so they must not start at zero.
        factors = nn.Parameter(size * torch.randn(2, rank, *shape)) if rank else None
        self.register_parameter("factors", factors)

    def forward(self, x: Tensor) -> Tensor:
        check_shape("points", x, "B", self.in_channels, *"XYZM")
        backend = "mixed" if self.mixed and self.training and x.is_cuda else "auto"
        if self.factors is None:
            return ops.mvc(x, self.weight, self.stride, self.padding, backend)
        left, right = self.factors
        return ops.mvvs(x, self.weight, left, right, self.stride, self.padding, backend)


class ManifoldFC(Layer):
    """Map each point to its distance from the Fréchet mean of its voxel's channels.

    For the points x₁, x₂, … of one voxel, and the distance d along the sphere::

        outᵢ = d(xᵢ, m),  where m minimises Σᵢ d(xᵢ, m)²

    No rotation of the sphere changes these distances. There are no weights.

    Args:
        steps: of the search for m, as in `geometry.frechet_mean`.

    Shape:
        - Input: unit vectors (B, C, X, Y, Z, M).
        - Output: radians (B, C, X, Y, Z).

    Examples:
        >>> x = torch.eye(2).view(1, 2, 1, 1, 1, 2)  # two points a right angle apart
        >>> ManifoldFC()(x).flatten().rad2deg().round()
        tensor([45., 45.])
    """

    def __init__(self, steps: int = 2) -> None:
        super().__init__()
        self.steps = steps

    def forward(self, x: Tensor) -> Tensor:
        check_shape("points", x, "B", "C", "...", "M")
        # A mean lies far from its points' antipodes, so the chord alone tells the angle.
        chords = (x - frechet_mean(x, 1, self.steps)[:, None]).norm(dim=-1)
        return 2 * (chords / 2).clamp_max(1 - torch.finfo(chords.dtype).eps).asin().to(x.dtype)
