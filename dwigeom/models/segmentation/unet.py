"""U-Nets that name a brain's structures: a plain one, and one of tensor-field layers."""

from abc import abstractmethod
from dataclasses import replace

import numpy as np
import torch
from nibabel.affines import from_matvec
from torch import Tensor, nn
from torch.nn.functional import logsigmoid, normalize, pad

from dwigeom.anatomy import KIND_OF, KINDS, MIDDLE, MIRRORED, NAMES, SIDE_OF, shares_of
from dwigeom.geometry import Grid, convert_harmonics
from dwigeom.geometry.harmonics import fit_matrix
from dwigeom.io import InputError, Scan, Shell
from dwigeom.models.base import Levels, Network, VoxelSize, Widths, require
from dwigeom.models.grids import brain_positions, grid_about
from dwigeom.models.segmentation.base import SegmentationNetwork
from dwigeom.models.voxelwise import Samples, samples_in
from dwigeom.nn.tensor_field.block import TensorBlock
from dwigeom.nn.unet import PlainBlock, PooledUNet
from dwigeom.signal.downsampling import six_directions, to_order_two
from dwigeom.signal.smoothing import tissue_levels

_INPUTS = (6, 1, 1)  # scalars, the position, and the signal's order 2
_IN_A_MIRROR = (*[1] * 6, -1, 1, 1, -1, 1, 1, -1, 1)  # x changes sign, and so do xy and xz
TEMPLATE_GRID = grid_about(MIDDLE, (30, 36, 30), 6.0)
_MARGIN, _HEAD_RADIUS = 6.0, 120.0  # mm
_LAST = 24  # scalars from which the classes are read
_SURE = 3.0  # the logit that a vector of unit length stands for


def _log_sides(right: Tensor) -> Tensor:
    """Return the log-probabilities (..., 3) of left, right and, for what is unpaired, either."""
    return pad(logsigmoid(torch.stack([-right, right], -1)), (0, 1))


def _label_loss(kinds: Tensor, right: Tensor, labels: Tensor) -> Tensor:
    places = labels.long().view(right.numel(), -1) - 1
    kinds, sides = kinds.flatten(0, -2), _log_sides(right.flatten())
    shares = shares_of(places.new_tensor(KIND_OF)[places], len(KINDS), kinds.dtype)
    side_shares = shares_of(places.new_tensor(SIDE_OF)[places], 3, kinds.dtype)
    entropy = -((shares * kinds).sum() + (side_shares * sides).sum()) / len(places)
    # With squares below the line, Dice is best where the probabilities equal the shares.
    found, sizes = kinds.clamp_min(-30).exp(), shares.square().sum(0)
    dice = 2 * (found * shares).sum(0) / (found.square().sum(0) + sizes + 1)
    weights = sizes / (sizes + 20)  # a sliver at the window's edge says little
    return entropy + 2 * (weights * (1 - dice)).sum() / weights.sum()


def tissue_features(scan: Scan, shell: Shell, like: Tensor) -> Tensor:
    """Return six scalars, the position and order 2, (X, Y, Z, 14), for a scan along the world axes.

    Each is measured against the tissue nearby, which removes the scanner's gain and its bias.
    """
    grid, b0 = Grid.of(scan), like.new_tensor(scan.b0).relu()
    fit = fit_matrix(like.new_tensor(scan.bvecs[shell.volumes]), 2)
    coefficients = like.new_tensor(scan.data[..., shell.volumes]) @ fit.T / (4 * np.pi) ** 0.5
    mean = coefficients[..., 0].relu()

    b0_level, mean_level = tissue_levels(b0, mean, grid)
    decay = (b0_level / mean_level).clamp(1.3, 50).log()  # b times the tissue's diffusivity
    b0, mean = b0 / b0_level, mean / mean_level
    # The constants bring each channel to about unit size, and keep noise and fluid in bounds.
    order_2 = 6 * coefficients[..., 1:] / (mean_level * decay.sqrt())[..., None]
    order_2 = order_2 * (1 + order_2.square().sum(-1, keepdim=True) / 9).rsqrt()
    position = (grid.points_like(like) - like.new_tensor(MIDDLE)) / 50
    brightness = 2 * ((b0 + 0.3) / 1.3).log()
    weighted = 2.5 * (mean.clamp_max(2) - 0.8)
    diffusivity = 2 * ((b0 + 0.1) / (mean + 0.1)).log() / decay.sqrt()
    anisotropy = 2 * order_2.norm(dim=-1) - 1
    distance = position.norm(dim=-1) - 1
    scalars = [brightness, weighted, diffusivity, anisotropy, decay - 1, distance]
    return torch.cat([torch.stack(scalars, -1), position, order_2], -1)


class StructureNetwork(SegmentationNetwork):
    """A network that sees a whole head, unmasked, and gives FreeSurfer's structures.

    Its `classes` are those structures, and "not brain". It says what a voxel is and on which side
    it lies as two separate answers, so that both halves of the brain teach it the same thing.

    Attributes:
        template: b = 0 and six directions (X, Y, Z, 7) of the training people's average at 6 mm.
            `segment` aligns a scan to it, to stand the head as those people stood.
    """

    task, adopt = "structures", Network.adopt
    template: Tensor
    unet: PooledUNet

    def __init__(self, outputs: int, voxel_size: float) -> None:
        super().__init__(tuple(NAMES.values()), voxel_size)
        self.head = nn.Linear(_LAST, outputs)
        self.register_buffer("template", torch.zeros(*TEMPLATE_GRID.shape, 7))

    def template_scan(self) -> Scan:
        """Return `template` as a masked scan."""
        if not self.template.any():
            raise InputError(f"this {self.name} has no template; `train` gives it one")
        data = self.template.numpy(force=True)
        brain = data[..., 0] > 0.5 * data[data[..., 0] > 0, 0].mean()
        return Scan(data, TEMPLATE_GRID.affine, *six_directions(1000), brain, "the template")

    def grid(self, scan: Scan) -> Grid:
        """Return the voxels that the network should see of a masked scan that stands upright.

        Whatever the mask, they fall into the same blocks for pooling. One lies on a voxel of the
        scan, so that a scan whose voxels are the network's is not blurred.
        """
        brain, anchor = brain_positions(scan), scan.affine[:3, 3]
        head = np.add.outer([-_HEAD_RADIUS, _HEAD_RADIUS], MIDDLE)
        low, high = np.clip([brain.min(0) - _MARGIN, brain.max(0) + _MARGIN], *head) - anchor
        block = 2 ** len(self.unet.narrow)
        size = block * self.voxel_size
        first, last = np.floor(low / size), np.ceil(high / size)
        affine = from_matvec(self.voxel_size * np.eye(3), anchor + size * first)
        return Grid(block * np.maximum(last - first, 1), affine)

    def resampled(self, scan: Scan, grid: Grid) -> Scan:
        """Return all that the network needs of a scan, on a grid."""
        scan = to_order_two(scan, self.shells(scan)[0].volumes)
        return super().resampled(replace(scan, mask=np.ones(scan.data.shape[:3], bool)), grid)

    def features(self, scan: Scan) -> Samples:
        """Return the `tissue_features` of all the voxels of a scan that is `resampled`."""
        values = tissue_features(scan, self.shells(scan)[0], self.like).flatten(0, 2)
        identity = values.new_ones(values.shape[1]).diag()[..., None]
        return samples_in(np.ones(scan.data.shape[:3], bool), values, identity)

    @abstractmethod
    def _answers(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        """Return the log-probabilities (..., kinds), and the logit (...) of the right side."""

    def kinds(self, samples: Tensor) -> Tensor:
        """Return the probabilities (B, X, Y, Z, kinds) of `KINDS`, whatever their side."""
        return self._answers(samples)[0].exp()

    def forward(self, samples: Tensor) -> Tensor:
        kinds, right = self._answers(samples)
        return kinds[..., KIND_OF] + _log_sides(right)[..., SIDE_OF]

    def loss(self, samples: Tensor, labels: Tensor) -> Tensor:
        """Return cross-entropy plus Dice, for labels (B, X, Y, Z, S) from all over each voxel."""
        return _label_loss(*self._answers(samples), labels)

    @torch.no_grad()
    def predict(self, samples: Samples, wanted: Tensor) -> Tensor:
        """Return the probabilities (X, Y, Z, classes) where `wanted` is true.

        They are the mean of two passes over the whole volume: as it is, and in a mirror.
        """
        inputs = samples[None]
        mirrored = inputs.flip(1) * inputs.new_tensor(_IN_A_MIRROR)[:, None]
        found = self(inputs)[0].exp_()
        found += self(mirrored)[0].exp_().flip(0)[..., MIRRORED]
        return found.mul_(wanted[..., None] / 2)


class PlainUNet(StructureNetwork):
    """A U-Net of ordinary 3³ convolutions, which takes every component of its input as a channel.

    Args:
        channels: the width of each level.
        voxel_size: of the grid that the network sees, in mm.
    """

    def __init__(self, channels: Levels = (16, 32, 64, 96), voxel_size: VoxelSize = 2.0) -> None:
        super().__init__(len(KINDS) + 1, voxel_size)
        self.unet = PooledUNet(PlainBlock, len(_IN_A_MIRROR), channels, _LAST)

    def _answers(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        out = self.head(self.unet(samples[..., 0]))
        return out[..., :-1].log_softmax(-1), out[..., -1]


class TensorUNet(StructureNetwork):
    """The same U-Net of `PConv` and gates, which is invariant to the cube's rotations of the head.

    For the side, each voxel gives a vector that points away from the midline, and the coarsest
    level gives the head's "forwards" and "up". Their cross product points to the right::

        logit(right) = outwards · (forwards × up) / ‖forwards × up‖

    Args:
        scalars: how many each level has.
        vectors: likewise.
        tensors: likewise, of order 2. The defaults hold as many numbers as those of `unet`.
        voxel_size: of the grid that the network sees, in mm.
    """

    def __init__(
        self,
        scalars: Levels = (8, 15, 25, 34),
        vectors: Widths = (1, 4, 8, 14),
        tensors: Widths = (1, 1, 3, 4),
        voxel_size: VoxelSize = 2.0,
    ) -> None:
        fits = len(scalars) == len(vectors) == len(tensors)
        require(fits, "be as many as the scalars and the tensors", vectors=vectors)
        super().__init__(len(KINDS), voxel_size)
        types = list(zip(scalars, vectors, tensors, strict=True))
        self.unet = PooledUNet(TensorBlock, _INPUTS, types, (_LAST, 1))
        self.compass = nn.Linear(vectors[-1], 2, bias=False)
        self._coarse_vectors = slice(scalars[-1], scalars[-1] + 3 * vectors[-1])

    def _fields(self, samples: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the kinds, outwards (B, X, Y, Z, 3), and forwards and up (B, places, 3, 2)."""
        # The conversion takes an order 0 first, for which the position's last component stands in.
        order_2 = convert_harmonics(samples[..., 8:, 0], "mrtrix", "e3nn")[..., 1:]
        levels = self.unet.encode(torch.cat([samples[..., :9, 0], order_2], -1))
        scalars, outwards = self.unet.decode(levels).split(_LAST, -1)
        vectors = levels[-1].flatten(1, 3)[..., self._coarse_vectors].unflatten(-1, (-1, 3))
        return self.head(scalars).log_softmax(-1), _SURE * outwards, self.compass(vectors.mT)

    def _answers(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        kinds, outwards, axes = self._fields(samples)
        right = normalize(torch.linalg.cross(*axes.mean(1).unbind(-1)))
        return kinds, torch.einsum("bxyzi,bi->bxyz", outwards, right)

    def loss(self, samples: Tensor, labels: Tensor) -> Tensor:
        """Teach each of the three vectors by itself, from heads that stand about upright.

        Through their product alone none would be learnt, as each is useless without the others.
        """
        kinds, outwards, axes = self._fields(samples)
        y_and_z = axes.new_ones(3).diag()[:, 1:]
        return _label_loss(kinds, outwards[..., 0], labels) + (axes - y_and_z).square().mean()
