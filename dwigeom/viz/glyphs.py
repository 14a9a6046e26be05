"""Rotatable 3-D figures, and glyphs: surfaces whose radius is a signal on the sphere."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from plotly import graph_objects as go
from scipy.spatial import ConvexHull
from torch import Tensor

from dwigeom.geometry import harmonics, hemisphere
from dwigeom.geometry.harmonics import order_of
from dwigeom.viz.style import AXIS_ENDS, COLOURS, INK, plane_axes

_CLEAR = "rgba(0,0,0,0)"
_SIGNED = [(0, "#174a80"), (0.35, COLOURS[0]), (0.5, "#ccc"), (0.65, COLOURS[1]), (1, "#9c3d00")]
_MATTE = {"ambient": 0.8, "diffuse": 0.35, "specular": 0.05, "fresnel": 0}


def plot_scene(traces: Sequence[Any], plane: str = "coronal", *, tilt: float = 0.25) -> go.Figure:
    """Show plotly 3-D traces in world axes at equal scales, with arms that point R, A and S.

    The camera faces `plane` as `plot_slices` does, moved aside by about `tilt` radians.
    """
    right, up, _ = plane_axes(plane)
    points = np.concatenate([np.array([t.x, t.y, t.z], float).T for t in traces])
    low, high = np.nanmin(points, 0), np.nanmax(points, 0)
    eye, arm = np.eye(3), 0.09 * (high - low).max()
    corner = (low + high) / 2
    corner[[right, up]] = low[right] - 1.8 * arm, low[up]
    x, y, z = np.stack([corner + step * arm * axis for axis in eye for step in (0, 1, 0)], 1)
    compass = go.Scatter3d(x=x, y=y, z=z, mode="lines+text", line={"color": INK, "width": 3})
    compass.text = [letter for ends in AXIS_ENDS for letter in ("", ends[1], "")]
    compass.update(showlegend=False, textposition="top center")
    low, high = np.minimum(low, corner) - 0.4 * arm, np.maximum(high, corner + arm) + 0.4 * arm
    high[up] += 0.6 * arm  # text is drawn above its point, and keeps its size on a phone

    def vector(values: np.ndarray) -> dict[str, float]:
        return dict(zip("xyz", values.tolist(), strict=True))

    view = np.cross(eye[right], eye[up]) + tilt * (eye[right] + eye[up])
    size = high - low
    scene = {
        "camera": {
            "eye": vector(2 * view),
            "up": vector(eye[up]),
            "projection_type": "orthographic",
        },
        # An orthographic scene shows two units of height, and as much width as the page allows.
        "aspectratio": vector(size * min(3.0 / size[right], 1.9 / size[up])),
        "dragmode": "orbit",
        "hovermode": False,
    }
    for axis, name in enumerate(("xaxis", "yaxis", "zaxis")):
        scene[name] = {"visible": False, "range": [low[axis], high[axis]]}
    return go.Figure([*traces, compass]).update_layout(
        template="none",
        meta={"across": "xyz"[right], "up": "xyz"[up]},  # lets a page fit the scene to its width
        scene=scene,
        colorway=COLOURS,
        font={"color": INK, "size": 13},
        legend={"orientation": "h", "x": 0.5, "xanchor": "center", "y": 0},
        margin={"l": 0, "r": 0, "t": 0, "b": 0},
        modebar={"remove": ["sendChartToCloud"], "bgcolor": _CLEAR, "color": INK},
        paper_bgcolor=_CLEAR,
    )


def _sphere(count: int) -> tuple[Tensor, np.ndarray]:
    """Return 2·count unit vertices and their triangles, all wound outwards for even lighting."""
    half = hemisphere(count, dtype=torch.float32, device="cpu")
    vertices = torch.cat([half, -half])
    faces = ConvexHull(vertices.numpy()).simplices
    inward = np.linalg.det(vertices.numpy()[faces]) < 0
    return vertices, np.where(inward[:, None], faces[:, ::-1], faces)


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

    >>> figure = plot_glyphs(harmonics(torch.tensor([0, 0, 1.0]), 4))
    """
    titles = list(coefficients) if isinstance(coefficients, Mapping) else []
    if isinstance(coefficients, Mapping):
        coefficients = torch.stack([torch.as_tensor(c) for c in coefficients.values()])
    coefficients = torch.as_tensor(coefficients).detach().float().cpu()
    *shape, size = coefficients.shape
    order, count = order_of(coefficients), int(np.prod(shape))
    if not 0 < count <= 1000:
        raise ValueError(f"a figure holds from 1 to 1000 glyphs, not {count}; choose a patch")
    vertices, faces = _sphere(int(np.clip(6000 // count, 80, 1000)))
    values = (coefficients.reshape(count, size) @ harmonics(vertices, order).T).nan_to_num()

    right, up, _ = plane_axes(plane)
    if positions is None:
        columns = count if count <= 3 else int(np.ceil(np.sqrt(count)))
        centres = vertices.new_zeros(count, 3)
        index = torch.arange(count, device="cpu")
        centres[:, right], centres[:, up] = index % columns, -1.2 * (index // columns)
    elif tuple(positions.shape) == (*shape, 3):
        centres = torch.as_tensor(positions).detach().to(vertices).reshape(count, 3)
    else:
        raise ValueError(f"positions must have shape {(*shape, 3)}, not {tuple(positions.shape)}")
    gap = float(torch.pdist(centres).min()) if count > 1 else 1.0
    peak = float(values.abs().max()) or 1.0
    surface = centres[:, None] + 0.48 * gap / peak * values.abs()[..., None] * vertices

    x, y, z = surface.reshape(-1, 3).numpy().T
    offsets = len(vertices) * np.arange(count)[:, None, None]
    i, j, k = (faces + offsets).reshape(-1, 3).T.astype(np.min_scalar_type(len(x)))
    mesh = go.Mesh3d(x=x, y=y, z=z, i=i, j=j, k=k, lighting=_MATTE)
    if by_direction:
        rgb = (255 * vertices.abs()).byte().tolist()
        mesh.vertexcolor = np.array([f"#{bytes(colour).hex()}" for colour in rgb] * count)
    else:
        signed = values.min() < -0.05 * peak
        mesh.update(intensity=values.flatten().numpy(), cmin=-peak if signed else 0, cmax=peak)
        mesh.colorscale = _SIGNED if signed else "Viridis"
        mesh.colorbar = {"title": {"text": label, "side": "right"}, "thickness": 10, "len": 0.6}
        mesh.colorbar.update(outlinewidth=0, xpad=0)
    traces = [mesh]
    if titles:
        centres = centres.clone()
        centres[:, up] += 0.5 * gap
        x, y, z = centres.numpy().T
        traces.append(go.Scatter3d(x=x, y=y, z=z, text=titles, mode="text", showlegend=False))
    return plot_scene(traces, plane, tilt=0.1 if count > 1 else 0.25)
