"""The U-Net that learns any target of a study from its raw scans."""

from dataclasses import replace
from typing import Annotated, Literal, NamedTuple

import numpy as np
import torch
from annotated_types import Interval, Len
from nibabel.affines import apply_affine
from torch import Tensor, nn

from dwigeom.anatomy import MIDDLE
from dwigeom.geometry import (
    Grid,
    constant,
    convert_harmonics,
    cube_group,
    fit_harmonics,
    fit_matrix,
    harmonic_orders,
    harmonic_rotation,
    harmonics,
    hemisphere,
    placed,
    sample,
    stable_order,
    transform_points,
    unmask,
)
from dwigeom.io import InputError, Scan, Shell
from dwigeom.io.settings import Count, NonNegative, Positive
from dwigeom.models.base import Network
from dwigeom.models.grids import brain_positions, grid_about, onto_grid
from dwigeom.models.segmentation.unet import tissue_features
from dwigeom.models.targets import KINDS
from dwigeom.nn.tensor_field.basis import angular
from dwigeom.nn.tensor_field.block import TensorBlock
from dwigeom.nn.tensor_field.layers import sizes
from dwigeom.nn.unet import PlainBlock, PooledUNet
from dwigeom.signal.attenuation import nearest_shells, shell_attenuation

_Types = Annotated[tuple[Annotated[int, Interval(ge=0, le=4096)], ...], Len(3, 3)]
_Name = Annotated[str, Len(1, 200)]
_SPHERE = 16  # channels in each direction, for an oriented target
_WAVES = 48  # of the position in the template
_VOXELS = 2**13  # that the head takes at a time


@constant
def _directions() -> Tensor:
    """Return 96 even directions that the cube's rotations only reorder."""
    seeds = [(58, -10, -81), (27, -41, -87), (61, 69, -39), (-25, -97, 3)]
    units = nn.functional.normalize(torch.tensor(seeds, dtype=torch.float64))
    return (units @ cube_group(dtype=torch.float64)).flatten(0, 1)


@constant
def _waves() -> Tensor:
    """Return wave vectors (3, n) in all directions, from 1 to 20 radians in 50 mm."""
    rates = torch.logspace(0, 1.3, _WAVES, dtype=torch.float64)
    return hemisphere(_WAVES, dtype=rates.dtype).T * rates[torch.arange(_WAVES) * 19 % _WAVES]


@constant
def _on_sphere(order: int) -> Tensor:
    """Return the values (K, orders, directions) of each harmonic, under its own order alone."""
    ell = harmonic_orders(order)[1:, None, None]
    return harmonics(_directions(), order).T[1:, None] * (ell == ell.unique()[:, None])


@constant
def _fixed(count: int) -> list[Tensor]:
    """Return the matrices from a tensor to its values, and from values to `count` harmonics."""
    fit = fit_matrix(_directions(), 8).T
    return [angular(2, _directions()).T, nn.functional.pad(fit, (0, count - fit.shape[1]))]


def _diffusivity(scan: Scan, shell: Shell, order: int, like: Tensor) -> Tensor:
    """Return the harmonics (P, K) of a shell's apparent diffusivity, each of about unit size.

    Its order 2 is a tensor's fit. That counts for less in fluid, whose signal is mostly noise.
    """
    logs = shell_attenuation(scan, scan.brain, shell, shell.b, like).clamp_min_(0.01).log_()
    directions = like.new_tensor(scan.bvecs[shell.volumes])
    fit = fit_harmonics(
        logs, directions, min(order, stable_order(len(directions))), smoothness=1e-4
    )
    mean, rest = (fit * -1000 / shell.b).tensor_split([1], 1)  # in µm²/ms
    mean = mean / (4 * np.pi) ** 0.5 - 0.8
    fit = torch.cat([mean, 2 * rest * (-mean.relu()).exp()], 1)
    return nn.functional.pad(fit, (0, len(harmonic_orders(order)) - fit.shape[1]))


class Inputs(NamedTuple):
    """What a `StudyUNet` sees of a scan.

    Attributes:
        volume: (X, Y, Z, in_channels), on the U-Net's own grid.
        places: (P, 3), where each voxel of the scan's mask lies in that grid, in its voxels.
        own: (P, D), their places and order 2 in the template, and the harmonics of their shells.
    """

    volume: Tensor
    places: Tensor
    own: Tensor


class StudyUNet(Network):
    """A U-Net on a grid of its own, and a head that answers at each of the scan's own voxels.

    The head has the U-Net's features there, and that voxel's own signal, so no target is ever
    interpolated. It sees only lengths and scalars, which no rotation changes. For an oriented
    target it then treats each direction alike, and fits harmonics to the results.

    Args:
        equivariant: build the U-Net of `PConv` and gates, or else of plain convolutions.
        target: "classes", "masks", "maps" or "fodfs". The last becomes "axes" for three volumes.
        types: how many scalars, vectors and tensors of order 2 each level holds. The plain U-Net
            has a channel for each of their components.
        features: how many scalars and tensors it gives the head.
        hidden: the width of the head.
        upright: align an adult's brain to the template of `segment`, stand it upright, and tell
            the network where each voxel lies there. That is how it knows left from right.
        voxels: the most that a brain may have on the U-Net's grid.
        order: the highest of a voxel's own harmonics. Scans of few directions lower it.
        unlabelled: for classes, the label of voxels that have no class, as any negative one is.
        convention: the program that wrote fODFs or axes: "mrtrix", "fsl" or "dipy".
        voxel_size: of the U-Net's grid, in mm.
        bvals: the shells that it sees.
        outputs: the classes' numbers, or the names of the target's volumes.
        scales: the range of each map, or of the length of an oriented target.

    Training finds the last two from the study, and the four before them unless they are given.
    """

    task = "study"

    def __init__(
        self,
        equivariant: bool = True,
        target: Literal["classes", "masks", "maps", "fodfs", "axes"] = "classes",
        types: Annotated[tuple[_Types, ...], Len(2, 6)] = (
            (8, 1, 1),
            (15, 4, 1),
            (25, 8, 3),
            (34, 14, 4),
        ),
        features: tuple[Count, Annotated[int, Interval(ge=0, le=64)]] = (24, 0),
        hidden: Annotated[int, Interval(ge=1, le=4096)] = 64,
        upright: bool = True,
        voxels: Count = 200_000,
        order: Literal[2, 4, 6, 8] = 4,
        unlabelled: int | None = None,
        convention: Literal["mrtrix", "fsl", "dipy"] | None = None,
        voxel_size: NonNegative = 0.0,
        bvals: Annotated[tuple[Positive, ...], Len(0, 16)] = (),
        outputs: Annotated[tuple[_Name, ...], Len(0, 1000)] = (),
        scales: tuple[Annotated[tuple[float, ...], Len(5, 5)], ...] = (),
    ) -> None:
        super().__init__(voxel_size)
        self.equivariant, self.upright, self.order, self.bvals = equivariant, upright, order, bvals
        self.kind, self.scalars = KINDS[target](outputs, scales, convention), features[0]
        shells, (scalars, tensors) = len(bvals), features
        self.in_channels, self.out_channels = 17 + 6 * shells, scalars + 5 * tensors
        self.block = 2 ** (len(types) - 1)
        self.unet: nn.Module = (
            PooledUNet(TensorBlock, (9 + shells, 1, 1 + shells), types, (scalars, 0, tensors))
            if equivariant
            else PooledUNet(
                PlainBlock, self.in_channels, [sum(sizes(x)) for x in types], self.out_channels
            )
        )
        fields = tensors + shells * order // 2
        self.head = nn.Sequential(
            nn.Linear(scalars + shells + fields + (5 + 2 * _WAVES) * upright, hidden),
            nn.SiLU(),
            nn.Linear(hidden, hidden),
            nn.SiLU(),
            nn.Linear(hidden, _SPHERE if self.kind.harmonics else max(len(outputs), 1)),
        )
        if upright:
            self.shift = nn.Linear(scalars, 3)
        if self.kind.harmonics:
            self.lift = nn.Linear(fields, _SPHERE, bias=False)
            self.sphere = nn.Sequential(
                nn.SiLU(), nn.Linear(_SPHERE, _SPHERE), nn.SiLU(), nn.Linear(_SPHERE, 1)
            )

    def adopt(self, module: nn.Module) -> None:
        self.unet = module

    @torch.no_grad()
    def features(self, scan: Scan, simple: Scan, to_template: np.ndarray | None) -> Inputs:
        """Make the network's input.

        Args:
            scan: a masked scan that has been stood upright.
            simple: the same, with b = 0 and six directions of one shell.
            to_template: the affine matrix (4, 4) from its world to the template's, if it has one.

        Returns:
            The inputs, on the network's device.
        """
        like, positions = self.like, brain_positions(scan)
        # About a corner of the scan's voxels, the grid's own lie on those if they are as large.
        # Either way the grid, and its blocks for pooling, turn with the head.
        centre = apply_affine(scan.affine, np.floor(np.argwhere(scan.brain).mean(0)) + 0.5)
        blocks = (2 * abs(positions - centre).max(0) / self.voxel_size + 4) // self.block + 1
        grid = grid_about(centre, self.block * blocks.astype(int), self.voxel_size)
        simple = replace(simple, mask=np.ones_like(scan.brain))
        simple = onto_grid(simple, grid, like.new_ones(4).diag().float(), reorient=False)
        common = tissue_features(simple, simple.shells[0], like)
        common[..., 5:9] *= self.upright  # the position

        shells = nearest_shells(scan, self.bvals)
        own = torch.stack([_diffusivity(scan, shell, self.order, like) for shell in shells], 1)
        lowest = sample(unmask(own[..., :6], scan.brain), Grid.of(scan), grid.points_like(like))

        # The template's axes turn with the head, so what is measured along them is a scalar.
        frame = like.new_tensor(np.zeros((4, 4)) if to_template is None else to_template)
        frame[:3, 3] -= like.new_tensor(MIDDLE) * frame[3, 3]
        points, where = (
            like.new_tensor(positions),
            transform_points(frame / 50, grid.points_like(like)),
        )
        fibres = own[:, 0, 1:6] @ harmonic_rotation(frame[:3, :3], 2)[1:, 1:].T
        own = torch.cat(
            [transform_points(frame / 50, points), fibres * frame[3, 3], own.flatten(1)], 1
        )

        parts = [common, where, lowest.flatten(3)]
        if self.equivariant:  # its layers take the scalars, then the vector, and then the tensors
            both = torch.cat([common[..., None, 8:], lowest], 3)
            tensors = convert_harmonics(both, "mrtrix", "e3nn")[..., 1:].flatten(3)
            parts = [common[..., :6], where, lowest[..., 0], common[..., 6:9], tensors]
        return Inputs(torch.cat(parts, 3), grid.voxels(points), own)

    def _features(self, volumes: Tensor) -> Tensor:
        wanted = *volumes.shape[:4], self.out_channels
        if (found := self.unet(volumes)).shape != wanted:
            raise InputError(f"{self.name} must give {wanted}, not {tuple(found.shape)}")
        return found

    def _answers(self, features: Tensor, places: Tensor, own: Tensor) -> Tensor:
        """Return the outputs (P, K) at some `places` in the U-Net's `features` (X, Y, Z, C)."""
        near = sample(features, Grid(features.shape, np.eye(4)), places, outside="border")
        scalars, tensors = near.tensor_split([self.scalars], 1)
        where, fibres, shells = own.tensor_split([3, 8], 1)
        tensors, shells = tensors.unflatten(1, (-1, 5)), shells.unflatten(1, (len(self.bvals), -1))
        on_sphere = placed(_on_sphere(self.order), own)
        powers = (shells[..., 1:].square() @ on_sphere.any(2).to(own)).flatten(1)
        lengths = (torch.cat([tensors.square().mean(2), powers], 1) + 0.01).sqrt()  # smooth at 0
        invariants = [scalars, shells[..., 0], lengths - 0.5]
        if self.upright:
            # The U-Net corrects the affine alignment, and the head learns an atlas.
            phases = (where + 0.1 * self.shift(scalars)) @ placed(_waves(), own)
            invariants += [fibres, phases.sin(), phases.cos()]
        out = self.head(torch.cat(invariants, 1))
        if not (count := self.kind.harmonics):
            return out
        order_2, fit = (placed(x, own) for x in _fixed(count))
        fields = [tensors @ order_2, torch.tensordot(shells[..., 1:], on_sphere, 1).flatten(1, 2)]
        values = self.sphere(self.lift(torch.cat(fields, 1).mT) + out[:, None])[..., 0]
        # The layers correct the voxel's own diffusivity, which is highest along a fibre.
        return (values + 0.3 * fields[1][:, 0]) @ fit

    def forward(self, volumes: Tensor, places: Tensor, own: Tensor) -> Tensor:
        """Run the layers on a batch of `Inputs`.

        Args:
            volumes: (B, X, Y, Z, in_channels).
            places: (B, P, 3).
            own: (B, P, D).

        Returns:
            Logits, scaled maps or harmonics (B, P, K).
        """
        return torch.stack([*map(self._answers, self._features(volumes), places, own)])

    def loss(self, volumes: Tensor, *rest: Tensor) -> Tensor:
        """Take the loss of the network's kind of target.

        Args:
            volumes: as for `forward`.
            rest: its `places` and `own`, and then the target's codes (B, P, K).

        Returns:
            A scalar.
        """
        return self.kind.loss(self(volumes, *rest[:2]).flatten(0, 1), rest[2].flatten(0, 1))

    @torch.no_grad()
    def predict(self, inputs: Inputs, axes: Tensor) -> Tensor:
        """Answer for a whole scan.

        Args:
            inputs: from `features`.
            axes: the matrix (3, 3) that takes the directions of the result to the network's.

        Returns:
            The target's own numbers (P, K) in the voxels of the mask, on the CPU.
        """
        features = self._features(inputs.volume[None])[0].movedim(3, 0).contiguous().movedim(0, 3)
        parts = zip(inputs.places.split(_VOXELS), inputs.own.split(_VOXELS), strict=True)
        outputs = torch.cat([self._answers(features, *part).cpu() for part in parts])
        return self.kind.decode(outputs, axes)
