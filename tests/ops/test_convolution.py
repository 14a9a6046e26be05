"""Every back end against the reference. Without a GPU, "cuda" runs in Triton's interpreter."""

import math
import multiprocessing
from functools import cache, partial
from importlib import import_module
from importlib.util import find_spec
from itertools import product

import pytest
import torch
from torch.nn.functional import normalize
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from dwigeom import geometry, models, ops
from dwigeom.ops import convolution, reference
from tests.emulated_gpu import is_emulated

GPU = "cuda" if torch.cuda.is_available() else "cpu"
needs_triton = pytest.mark.skipif(not find_spec("triton"), reason="Triton is not installed")
FUSED = ["cpu", pytest.param("cuda", marks=[needs_triton, pytest.mark.slow])]
ALL = ["reference", *FUSED]


def problem(shape, outputs, k, rank, dtype=torch.float32):
    x, kernel = torch.rand(shape, dtype=dtype) - 0.3, (outputs, shape[1], k, k, k)
    shapes = [kernel, *[(rank, *kernel)] * 2] if rank else [kernel]
    return [x, *(torch.randn(s, dtype=dtype) / (shape[1] * k**3) ** 0.5 for s in shapes)]


def operator(tensors):
    return ops.mvc if len(tensors) == 2 else ops.mvvs


def results(tensors, backend, **options):
    """Return the output, then the gradient of each input."""
    device = GPU if backend == "cuda" else "cpu"
    tensors = [t.detach().to(device).requires_grad_() for t in tensors]
    out = operator(tensors)(*tensors, backend=backend, **options)
    grad = torch.arange(out.numel()).sin().view(out.shape).to(out)
    return [t.cpu() for t in (out, *torch.autograd.grad(out, tensors, grad))]


def assert_agree(found, wanted, tolerance=1e-4):
    for a, b in zip(found, wanted, strict=True):
        assert_close(a, b, rtol=0, atol=tolerance * max(float(b.detach().abs().max()), 0.1))


def test_the_reference_is_the_papers_double_sum():
    x, weight, left, right = problem((1, 2, 3, 3, 3, 5), 3, 3, 2, torch.float64)
    points = normalize(x, dim=-1).view(54, 5)
    first, second = (
        f(x, *w, backend="reference").view(3, 5)
        for f, w in ((ops.mvc, [weight]), (ops.mvvs, [weight, left, right]))
    )
    for o in range(3):
        base = points[o % 2 * 27 + 13]
        logs = geometry.log(base, points)
        linear = weight[o].flatten() @ logs
        kernel = left[:, o].flatten(1).T @ right[:, o].flatten(1)
        square = sum(kernel[a, b] * logs[a] * logs[b] for a, b in product(range(54), repeat=2))
        assert_close(first[o], geometry.exp(base, linear))
        assert_close(second[o], geometry.exp(base, linear + square - (square @ base) * base))
    assert (first - second).abs().max() > 0.01


@pytest.mark.parametrize("backend", ["reference", "cpu"])
@pytest.mark.parametrize("rank", [0, 1])
def test_gradcheck(backend, rank):
    tensors = [t.requires_grad_() for t in problem((1, 2, 2, 3, 2, 4), 3, 3, rank, torch.float64)]
    assert torch.autograd.gradcheck(
        lambda *t: operator(t)(*t, padding=1, backend=backend), tensors, fast_mode=True
    )


@pytest.mark.parametrize("backend", FUSED)
@pytest.mark.parametrize(
    ("shape", "outputs", "k", "rank", "stride", "padding", "dtype"),
    [
        ((1, 1, 4, 5, 3, 45), 1, 3, 0, 1, 0, torch.float32),
        ((2, 2, 2, 3, 2, 45), 3, 1, 1, 1, 0, torch.float32),
        ((1, 2, 2, 4, 3, 3), 1, 3, 3, 2, 1, torch.float64),
        ((1, 1, 2, 3, 2, 17), 1, 5, 0, 2, 2, torch.float32),
        ((1, 3, 4, 5, 4, 70), 2, 1, 2, 3, 1, torch.float32),
        ((1, 17, 1, 2, 1, 45), 19, 1, 0, 1, 0, torch.float32),  # channels that fill no whole tile
        ((1, 3, 1, 1, 2, 45), 20, 3, 0, 1, 1, torch.float32),
        ((1, 18, 1, 1, 2, 7), 5, 3, 0, 1, 1, torch.float64),
    ],
)
def test_values_and_gradients(backend, shape, outputs, k, rank, stride, padding, dtype):
    tensors, options = (
        problem(shape, outputs, k, rank, dtype),
        {"stride": stride, "padding": padding},
    )
    found, wanted = (results(tensors, name, **options) for name in (backend, "reference"))
    assert_agree(found, wanted, 1e-4 if dtype == torch.float32 else 1e-11)


@needs_triton
@pytest.mark.slow
@pytest.mark.parametrize("stride", [1, 2, 4])
def test_cuda_slabs_and_chunks_of_voxels_join_up(stride, monkeypatch):
    kernels = import_module("dwigeom.ops.cuda")
    monkeypatch.setattr(kernels, "_SMALL", 40)
    monkeypatch.setattr(kernels, "_CHUNK", 2)
    tensors, options = problem((2, 1, 7, 1, 3, 4), 1, 3, 0), {"stride": stride, "padding": 1}
    assert_agree(results(tensors, "cuda", **options), results(tensors, "reference", **options))


@pytest.fixture
def tensor_cores(monkeypatch):
    """The interpreter ignores a product's precision, so round its operands as tensor cores do."""
    from triton.runtime.interpreter import InterpreterBuilder, TensorHandle

    def tf32(values):
        return (values.copy().view("uint32") & 0xFFFFE000).view("float32")

    def create_dot(self, a, b, total, precision, *_):
        result = a.data.astype(total.data.dtype) @ b.data
        if "TF32" in precision.name and a.data.dtype == "float32":
            p, q = tf32(a.data), tf32(b.data)
            result = p @ q
            if precision.name == "TF32x3":
                result += tf32(a.data - p) @ q + p @ tf32(b.data - q)
        return TensorHandle(total.data + result, total.dtype.scalar)

    monkeypatch.setattr(InterpreterBuilder, "create_dot", create_dot)


@needs_triton
@pytest.mark.slow
def test_cuda_products_are_fine_enough_for_nearly_equal_points(tensor_cores):
    def error(backend):
        found = convolution._function(backend, "forward")(
            x.to(GPU), weight[None].to(GPU), 1, 0
        ).cpu()
        return (found - exact).norm() / (exact - normalize(x[:, :, 1:2, 1:2, 1:2], dim=-1)).norm()

    x, weight = problem((1, 16, 3, 3, 3, 45), 16, 3, 0)
    x = torch.rand(45) + 1e-3 * x
    exact = ops.mvc(x.double(), weight.double(), backend="reference")
    assert error("cuda") < 1e-3 < 0.1 < error("mixed")


@needs_triton
@pytest.mark.slow
@pytest.mark.parametrize("rank", [0, 1])
def test_cuda_in_mixed_precision_is_fine_enough_to_train_on_fodfs(rank, tensor_cores, brain):
    """The points are those that the second layer of a full recipe's head is given."""
    model = models.build("mvvs", head=(8, 16), order=8, stride=1, blur=0.0)
    fodfs = model.features(brain.scan)
    pair = torch.stack([fodfs[10:14, 20:24, 20:23], fodfs[11:15, 20:24, 20:23]])
    with torch.no_grad():
        x, layer = model.head[0](model.points(pair)[None]), model.head[1]
    weights = torch.cat([layer.weight[None], layer.factors[:, 0]]).detach()[: 1 + 2 * rank]
    exact, grad = import_module("dwigeom.ops.cpu"), 1e-9 * torch.randn(1, 16, 2, 2, 1, 45)
    wanted = exact.forward(x, weights, 1, 0), *exact.backward(grad, x, weights, 1, 0, True)
    mixed, given = import_module("dwigeom.ops.cuda"), [t.to(GPU) for t in (grad, x, weights)]
    found = mixed.forward(*given[1:], 1, 0, True), *mixed.backward(*given, 1, 0, True, True)
    sizes = wanted[0] - wanted[0].mean(1, keepdim=True), *wanted[1:]  # the channels' spread
    errors = [(a.cpu() - b).norm() / c.norm() for a, b, c in zip(found, wanted, sizes, strict=True)]
    assert min(errors) > 1e-5 and max(errors) < 0.01, errors


@pytest.mark.parametrize("seed", range(25))
def test_random_shapes_on_any_number_of_threads(seed):
    torch.manual_seed(seed)
    batch, channels, outputs, half, rank, stride, padding, threads, size, *sides = (
        int(torch.randint(*limits, ()))
        for limits in [(1, 3), (1, 4), (1, 6), (0, 3), (0, 3), (1, 5), (0, 4), (1, 5), (4, 49)]
        + [(0, 6)] * 3
    )
    sides = [max(2 * half + 1 - 2 * padding, 1) + n for n in sides]
    tensors = problem((batch, channels, *sides, size), outputs, 2 * half + 1, rank, torch.float64)
    wanted, before = (
        results(tensors, "reference", stride=stride, padding=padding),
        torch.get_num_threads(),
    )
    torch.set_num_threads(threads)
    try:
        assert_agree(results(tensors, "cpu", stride=stride, padding=padding), wanted, 1e-10)
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize("backend", ALL)
@pytest.mark.parametrize("rank", [0, 1])
@pytest.mark.parametrize("zero_weights", [False, True])
def test_hard_neighbours(backend, rank, zero_weights):
    """Each column along the last axis of space is one kind of trouble."""
    x, *weights = problem((1, 1, 3, 3, 10, 45), 1, 3, rank)
    point = normalize(x[0, 0, 0, 0, 0], dim=0)
    x[..., :3, :] = point
    x[..., 3, :] = point + 1e-7 * torch.randn(3, 3, 45)
    x[..., 4, :] = point + 1e-4 * torch.randn(3, 3, 45)
    x[..., 5, :] = -point
    x[..., 6, :] = point
    x[..., 7:, :] = 0
    tensors = [x, *(w * (not zero_weights) for w in weights)]
    found = results(tensors, backend)
    assert all(t.isfinite().all() for t in found)
    assert_close(found[0].norm(dim=-1), torch.ones(1, 1, 1, 1, 8), atol=1e-6, rtol=0)
    assert_close(found[0][0, 0, 0, 0, 0], point)
    assert_close(found[0][0, 0, 0, 0, 7], torch.full((45,), 45**-0.5))
    exact = results([t.double() for t in tensors], "reference")
    assert_close(found[0].double(), exact[0], atol=1e-3, rtol=0)


@pytest.mark.parametrize("backend", ["reference", "cpu"])
def test_strided_tensors_an_empty_batch_and_half_precision(backend):
    x, weight = problem((2, 2, 4, 4, 4, 12), 2, 3, 0)
    views = [x[..., ::2].transpose(2, 4), weight.transpose(0, 3).contiguous().transpose(0, 3)]
    assert not any(view.is_contiguous() for view in views)
    assert_agree(results(views, backend), results([v.contiguous() for v in views], "reference"))
    assert results([x[:0], weight], backend)[0].shape == (0, 2, 2, 2, 2, 12)
    half = ops.mvc(x.bfloat16(), weight, backend=backend)
    assert_close(half, ops.mvc(x, weight).bfloat16(), atol=0.02, rtol=0)


@pytest.mark.parametrize("backend", FUSED)
def test_weights_alone_get_the_same_gradient(backend):
    x, weight = (
        t.to(GPU if backend == "cuda" else "cpu") for t in problem((1, 1, 3, 3, 4, 9), 1, 3, 0)
    )
    found, wanted = (
        torch.autograd.grad(ops.mvc(x, weight.requires_grad_(), backend=name).sum(), weight)
        for name in (backend, "reference")
    )
    assert_agree(found, wanted)


def test_mvc_commutes_with_the_spheres_rotations_and_mvvs_only_with_permutations():
    x, *weights = problem((1, 2, 4, 4, 4, 6), 3, 3, 1, torch.float64)
    rotation = torch.linalg.qr(torch.randn(6, 6, dtype=torch.float64)).Q
    assert_close(ops.mvc(x @ rotation, weights[0]), ops.mvc(x, weights[0]) @ rotation)
    assert_close(ops.mvvs(x.roll(1, -1), *weights), ops.mvvs(x, *weights).roll(1, -1))
    assert (ops.mvvs(x @ rotation, *weights) - ops.mvvs(x, *weights) @ rotation).abs().max() > 0.01


@pytest.mark.parametrize("backend", FUSED)
@pytest.mark.parametrize("rank", [0, 2])
@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # from torch's own compiler
@pytest.mark.skipif(is_emulated(), reason="torch.compile wants a real GPU's generator")
def test_opcheck(backend, rank):
    device = GPU if backend == "cuda" else "cpu"
    tensors = problem((1, 2, 2, 2, 2, 5), 2, 1 if backend == "cuda" else 3, rank)
    x, *weights = (t.to(device) for t in tensors)
    stacked = torch.cat([weights[0][None], *weights[1:]])
    arguments = x.requires_grad_(), stacked.requires_grad_(), 2, 1, backend
    public = getattr(torch.ops.dwigeom, operator(tensors).__name__)
    assert_close(public(x, *weights, 2, 1, backend), torch.ops.dwigeom.fused_forward(*arguments))
    report = torch.library.opcheck(torch.ops.dwigeom.fused_forward, arguments)
    assert set(report.values()) == {"SUCCESS"}


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-7), (torch.float64, 1e-13)])
def test_the_polynomial_is_theta_over_its_sine(dtype, tolerance):
    angle = torch.linspace(1e-6, math.acos(reference.FLOOR), 1000, dtype=torch.float64)
    half, value = (angle / 2).cos(), 0
    for coefficient in reference.stretch_polynomial(dtype):
        value = value * (2 * half - 1) + coefficient
    assert_close(value / half, angle / angle.sin(), atol=0, rtol=tolerance)


@needs_triton
@pytest.mark.slow
@pytest.mark.parametrize("broken", ["forward", "backward"])
def test_cuda_kernels_that_fail_their_check_give_way_to_the_reference(broken, monkeypatch, request):
    kernels = import_module("dwigeom.ops.cuda")
    right = getattr(kernels, broken)
    monkeypatch.setattr(kernels, broken, lambda first, *rest: right(first.flip(-1), *rest))
    monkeypatch.setattr(convolution, "_checked", cache(convolution._checked.__wrapped__))
    tensors = problem((1, 1, 3, 3, 3, 5), 1, 3, 0)
    with pytest.warns(RuntimeWarning, match="failed their check.*not close"):
        assert_agree(results(tensors, "cuda"), results(tensors, "reference"))


def _in_a_worker():
    torch.set_num_threads(1)  # as a DataLoader does
    ops.mvc(*problem((1, 1, 4, 4, 4, 5), 1, 3, 0))


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_survives():
    ops.mvc(*problem((1, 1, 4, 4, 4, 5), 1, 3, 0))
    worker = multiprocessing.get_context("fork").Process(target=_in_a_worker, daemon=True)
    worker.start()
    worker.join(60)
    assert worker.exitcode == 0


@pytest.mark.parametrize(
    ("x", "weight", "options", "message"),
    [
        ((2, 3, 3, 3, 5), (1, 2, 3, 3, 3), {}, r"x must be .* not \(2, 3, 3, 3, 5\)"),
        ((1, 2, 3, 3, 3, 5), (1, 3, 3, 3, 3), {}, r"weight must be \(C_out, 2,"),
        ((1, 2, 3, 3, 3, 5), (1, 2, 2, 2, 2), {}, "k odd"),
        ((1, 2, 3, 2, 3, 5), (1, 2, 3, 3, 3), {}, "does not fit"),
        ((1, 2, 3, 3, 3, 5), (1, 2, 3, 3, 3), {"stride": 0}, "stride must"),
        ((1, 2, 3, 3, 3, 5), (1, 2, 3, 3, 3), {"padding": -1}, "padding one from 0"),
        ((1, 2, 3, 3, 3, 5), (1, 2, 3, 3, 3), {"backend": "gpu"}, "backend must be one of .*auto"),
    ],
)
def test_wrong_arguments_are_named(x, weight, options, message):
    with pytest.raises(ValueError, match=message):
        ops.mvc(torch.rand(x), torch.rand(weight), **options)


def test_other_misuse_is_named():
    x, weight, left, right = problem((1, 1, 3, 3, 3, 5), 1, 3, 2)
    with pytest.raises(ValueError, match="shaped like weight"):
        ops.mvvs(x, weight, left, right[0])
    with pytest.raises(ValueError, match="floating point"):
        ops.mvc(x.long(), weight)
    with pytest.raises(ValueError, match="cannot take tensors on meta"):
        ops.mvc(x.to("meta"), weight.to("meta"), backend="cpu")
    with pytest.raises(ValueError, match="x must be"):
        torch.ops.dwigeom.mvc(x[0], weight, 1, 0, "cpu")


@pytest.mark.parametrize("backend", ["reference", "cpu"])
@pytest.mark.parametrize("rank", [0, 1])
def test_second_derivatives(backend, rank):
    """A window holds its own base, where Log is 0/0, and the padding holds equal points."""
    tensors = [t.requires_grad_() for t in problem((1, 2, 2, 2, 1, 4), 3, 3, rank, torch.float64)]
    assert torch.autograd.gradgradcheck(
        lambda *t: operator(t)(*t, padding=1, backend=backend), tensors, fast_mode=True
    )


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # from torch itself
def test_forward_mode():
    x, weight = problem((1, 1, 3, 3, 3, 4), 1, 3, 0, torch.float64)
    step, convolve = torch.randn_like(x), partial(ops.mvc, weight=weight)
    found = torch.func.jvp(partial(convolve, backend="reference"), (x,), (step,))[1]
    assert_close(found, (convolve(x + 1e-6 * step) - convolve(x - 1e-6 * step)) / 2e-6)
    assert_close(torch.func.jvp(convolve, (x,), (step,))[1], found)


@pytest.mark.parametrize("backend", ["reference", "cpu"])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_autocast_rounds_nothing_inside(backend, dtype):
    x, *weights = problem((1, 2, 3, 3, 4, 9), 2, 3, 1)
    wanted = results([x, *weights], backend)
    with torch.autocast("cpu", torch.bfloat16):
        assert_agree(results([x, *weights], backend), wanted, 1e-6)
        found = results([x.to(dtype), *weights], backend)
    assert found[0].dtype == found[1].dtype == dtype
    assert_agree([t.float() for t in found], wanted, 0.03)


class Layer(torch.nn.Module):
    def __init__(self, backend):
        super().__init__()
        self.backend = backend

    def forward(self, *tensors):
        return ops.mvvs(*tensors, backend=self.backend)


@pytest.mark.parametrize("backend", FUSED)
@pytest.mark.parametrize("way", ["compile", "export", "checkpoint", "inference"])
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "error::RuntimeWarning")
@pytest.mark.skipif(is_emulated(), reason="torch.compile wants a real GPU's generator")
def test_the_first_call_may_be_of_any_kind(backend, way, monkeypatch):
    """It is the one that checks the GPU's kernels, and remembers the verdict."""
    monkeypatch.setattr(convolution, "_checked", cache(convolution._checked.__wrapped__))
    device, layer = GPU if backend == "cuda" else "cpu", Layer(backend)
    tensors = [t.to(device).requires_grad_() for t in problem((1, 1, 3, 3, 4, 5), 1, 3, 1)]
    if way == "compile":
        layer = torch.compile(layer, backend="aot_eager", fullgraph=True)
    elif way == "export":
        layer = torch.export.export(layer, tuple(tensors)).module()
    elif way == "checkpoint":
        layer = partial(checkpoint, layer, use_reentrant=False)
    else:
        with torch.inference_mode():
            layer(*tensors)
    found, wanted = (
        (out, *torch.autograd.grad(out[..., 0].sum(), tensors))
        for out in (layer(*tensors), Layer("reference")(*tensors))
    )
    assert_agree(found, wanted)
