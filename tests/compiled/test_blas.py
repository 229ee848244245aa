import scipy.linalg  # noqa: F401  (It loads SciPy's BLAS.)
from threadpoolctl import ThreadpoolController

from torch_muygps.compiled.blas import serial_blas


def test_overlapping_blocks_restore_the_threads_in_any_order():
    libraries = ThreadpoolController().select(prefix="libscipy_openblas")

    def counts():
        return [each["num_threads"] for each in libraries.info()]

    with libraries.limit(limits=2):
        before, first, second = counts(), serial_blas(), serial_blas()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert counts() == [1] * len(before)
        second.__exit__(None, None, None)
        assert counts() == before
