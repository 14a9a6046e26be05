import numpy as np

from dwigeom import signal
from dwigeom.signal.downsampling import to_order_four


def test_a_thinned_scan_has_the_same_tensors_in_fewer_volumes(oblique, tensor_scan):
    tensor = 1e-3 * np.array([[1.2, 0.3, 0], [0.3, 0.5, 0.1], [0, 0.1, 0.4]])
    scan = tensor_scan(oblique(), tensor, shells=((1000, 60), (2000, 12)))
    thin = to_order_four(scan)
    assert [len(shell.volumes) for shell in thin.shells] == [24, 12]
    assert np.allclose(signal.fit_tensors(thin), tensor, atol=5e-6)
    assert np.array_equal(thin.data[..., -12:], scan.data[..., -12:])
