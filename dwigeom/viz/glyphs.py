"""Rotatable 3-D figures, and glyphs: surfaces whose radius is a signal on the sphere."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from plotly import graph_objects as go
from scipy.spatial import ConvexHull
from scipy.spatial.distance import pdist
from torch import Tensor

from dwigeom.geometry import check_shape, harmonics, hemisphere, order_of
from dwigeom.viz.style import COLOURS, INK, plane_axes

_CLEAR = "rgba(0,0,0,0)"
_SIGNED = [(0, "#174a80"), (0.35, COLOURS[0]), (0.5, "#ccc"), (0.65, COLOURS[1]), (1, "#9c3d00")]
_MATTE = {"ambient": 0.8, "diffuse": 0.35, "specular": 0.05, "fresnel": 0}


def _xyz(points: Any) -> dict[str, Any]:
    """Give a point (3,) or points (P, 3) as plotly takes them."""
    return dict(zip("xyz", np.asarray(points).T, strict=True))


def plot_scene(traces: Sequence[Any], plane: str = "coronal", *, tilt: float = 0.25) -> go.Figure:
    """Show plotly 3-D traces in world axes at equal scales, with arms that point R, A and S.

    Args:
        traces: such as `Scatter3d` and `Mesh3d`, in world mm.
        plane: the anatomical plane that the camera faces, as in `plot_slices`.
        tilt: about how many radians the camera is moved aside.

    Returns:
        A figure that can be turned with the mouse.
    """
    right, up, _ = plane_axes(plane)
    points = np.hstack([np.array([trace.x, trace.y, trace.z], float) for trace in traces])
    low, high = np.nanmin(points, 1), np.nanmax(points, 1)
    eye, arm = np.eye(3), 0.09 * max(high - low)
    corner = (low + high) / 2
    corner[[right, up]] = low[right] - 1.8 * arm, low[up]
    compass = go.Scatter3d(
        _xyz([corner + step * arm * axis for axis in eye for step in (0, 1, 0)]),
        text=[letter for end in "RAS" for letter in ("", end, "")],
        textposition="top center",
        mode="lines+text",
        line={"color": INK, "width": 3},
        showlegend=False,
    )
    low, high = np.minimum(low, corner) - 0.4 * arm, np.maximum(high, corner + arm) + 0.4 * arm
    high[up] += 0.6 * arm  # text is drawn above its point, and keeps its size on a phone
    view, size = np.cross(eye[right], eye[up]) + tilt * (eye[right] + eye[up]), high - low
    return go.Figure([*traces, compass]).update_layout(
        template="none",
        meta={"across": "xyz"[right], "up": "xyz"[up]},  # lets a page fit the scene to its width
        scene={
            f"{name}axis": {"visible": False, "range": ends.tolist()}
            for name, ends in _xyz([low, high]).items()
        },
        scene_camera={
            "eye": _xyz(2 * view),
            "up": _xyz(eye[up]),
            "projection_type": "orthographic",
        },
        # An orthographic scene shows two units of height, and as much width as the page allows.
        scene_aspectratio=_xyz(size * min(3.0 / size[right], 1.9 / size[up])),
        scene_dragmode="orbit",
        scene_hovermode=False,
        colorway=COLOURS,
        font={"color": INK, "size": 13},
        legend={"orientation": "h", "x": 0.5, "xanchor": "center", "y": 0},
        margin=dict.fromkeys("lrtb", 0),
        modebar={"remove": ["sendChartToCloud"], "bgcolor": _CLEAR, "color": INK},
        paper_bgcolor=_CLEAR,
    )


def plot_glyphs(
    coefficients: Tensor | Mapping[str, Tensor],
    positions: Tensor | None = None,
    plane: str = "coronal",
    *,
    label: str = "signal",
    by_direction: bool = False,
) -> go.Figure:
    """Draw functions on the sphere, each as the surface abs(f(g))·g, all at one scale.

    Args:
        coefficients: even harmonics (..., K), or a dictionary from titles to coefficients (K,).
        positions: where each glyph goes (..., 3), in world mm. By default they stand in rows.
        plane: the anatomical plane that the camera faces.
        label: the title of the colour bar, which shows f with its sign.
        by_direction: colour as colour FA does instead: red for x, green for y and blue for z.

    Returns:
        The figure of `plot_scene`.

    >>> figure = plot_glyphs(harmonics(torch.tensor([0, 0, 1.0]), 4))
    """
    titles = None
    if isinstance(coefficients, Mapping):
        titles = list(coefficients)
        coefficients = torch.stack([*map(torch.as_tensor, coefficients.values())])
    coefficients = torch.as_tensor(coefficients).detach().float().cpu()
    shape = coefficients.shape[:-1]
    if not 0 < (count := shape.numel()) <= 1000:
        raise ValueError(f"a figure holds from 1 to 1000 glyphs, not {count}; choose a patch")
    half = hemisphere(np.clip(6000 // count, 80, 1000), dtype=torch.float32, device="cpu")
    sphere = torch.cat([half, -half])
    signal = coefficients.reshape(count, -1) @ harmonics(sphere, order_of(coefficients)).T
    vertices, values = sphere.numpy(), signal.nan_to_num().numpy()
    faces = ConvexHull(vertices).simplices
    inward = np.linalg.det(vertices[faces]) < 0
    faces[inward] = faces[inward, ::-1]  # all wound outwards, for even lighting

    right, up, _ = plane_axes(plane)
    centres = np.zeros((count, 3), "f")
    if positions is None:
        row, column = np.divmod(range(count), count if count <= 3 else np.ceil(count**0.5))
        centres[:, right], centres[:, up] = column, -1.2 * row
    else:
        check_shape("positions", positions, *shape, 3)
        centres[:] = positions.reshape(count, 3).tolist()
    gap, peak = float(min(pdist(centres), default=1)), float(abs(values).max()) or 1.0
    surface = centres[:, None] + 0.48 * gap / peak * abs(values)[..., None] * vertices

    triangles = np.vstack([faces + n * len(vertices) for n in range(count)])
    i, j, k = triangles.T.astype(np.min_scalar_type(values.size))
    mesh = go.Mesh3d(_xyz(np.vstack(surface)), i=i, j=j, k=k, lighting=_MATTE)
    if by_direction:
        colours = (255 * abs(vertices)).astype("uint8")
        mesh.vertexcolor = np.array([f"#{bytes(colour).hex()}" for colour in colours] * count)
    else:
        signed = values.min() < -0.05 * peak
        mesh.update(intensity=values.ravel(), cmin=-peak if signed else 0, cmax=peak)
        mesh.colorscale = _SIGNED if signed else "Viridis"
        mesh.colorbar.update(
            title_text=label, title_side="right", thickness=10, len=0.6, outlinewidth=0, xpad=0
        )
    traces = [mesh]
    if titles:
        centres[:, up] += 0.5 * gap
        traces.append(go.Scatter3d(_xyz(centres), text=titles, mode="text", showlegend=False))
    return plot_scene(traces, plane, tilt=0.1 if count > 1 else 0.25)
