"""`train` on the emulated GPUs: composer -n 2 -m tests.gpu.emulator RECIPE [a.b=c ...]"""

import runpy

from tests.gpu.emulator import take_own_gpu

take_own_gpu()
runpy.run_module("apex_composer.train", run_name="__main__")
