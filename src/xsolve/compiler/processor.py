"""The machines that kernels are compiled for."""

from typing import NamedTuple


class Processor(NamedTuple):
    triple: str
    name: str
    features: str

    @property
    def vector_bytes(self) -> int:
        features = self.features.split(",")
        return 64 if "+avx512f" in features else 32 if "+avx2" in features else 16

    @property
    def is_x86(self) -> bool:
        return self.triple.startswith("x86")

    @property
    def has_avx(self) -> bool:
        return "+avx" in self.features.split(",")

    @property
    def registers(self) -> int:
        return 16 if self.is_x86 and self.vector_bytes < 64 else 32


CACHE_LINE = 64
"""Bytes, on a CPU. The widest vector is as long."""
GPU = Processor("nvptx64-nvidia-cuda", "sm_75", "")
"""The driver translates PTX for this architecture to any later one."""
THREADS_PER_BLOCK = 128
WARP = 32
