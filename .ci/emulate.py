"""For PYTHONSTARTUP: each notebook's kernel then runs on the emulated GPU."""

from pretend_gpu import pretend_gpu

from tests.emulated_gpu import spare_the_interpreter

(_emulation := pretend_gpu()).__enter__()
spare_the_interpreter()
