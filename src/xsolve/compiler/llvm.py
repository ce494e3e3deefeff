"""The only module that talks to LLVM. It imports llvmlite on first use."""

import os
import threading
from functools import cache
from typing import Any

from .processor import Processor

lock = threading.RLock()
"""Held while compiling or loading. A fork waits for it, so no child inherits half-done work."""

if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
    )


class CodegenUnavailable(RuntimeError):
    """This process cannot generate or run machine code."""


@cache
def binding() -> Any:
    with lock:
        try:
            import llvmlite.binding as llvm

            llvm.initialize_native_target()
            llvm.initialize_native_asmprinter()
            llvm.initialize_native_asmparser()
            llvm.check_jit_execution()
        except (ImportError, OSError, RuntimeError) as error:
            raise CodegenUnavailable(
                f"no code can be generated here ({error}). It needs llvmlite, and memory that "
                "may be executed"
            ) from error
        return llvm


def missing() -> str | None:
    """Why no code can be generated, if none can."""
    try:
        binding()
    except CodegenUnavailable as error:
        return str(error)
    return None


@cache
def host() -> Processor:
    with lock:
        llvm = binding()
        try:
            features = llvm.get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
        return Processor(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


def version() -> str:
    return str(binding().llvm_version_info)


def _machine(processor: Processor, level: int) -> Any:
    llvm = binding()
    if processor.triple != host().triple:
        llvm.initialize_all_targets()
        llvm.initialize_all_asmprinters()
    return llvm.Target.from_triple(processor.triple).create_target_machine(
        cpu=processor.name,
        features=processor.features + ",-vzeroupper" * processor.has_avx,
        opt=level,
        jit=not processor.triple.startswith("nvptx"),
    )


def translate(text: str, processor: Processor, *, assembly: bool = False, level: int = 1) -> bytes:
    """Object code, or assembly, for a module of IR."""
    with lock:
        llvm = binding()
        # Constants live as long as their context, so each module has its own.
        with (
            llvm.create_context() as context,
            llvm.parse_assembly(text, context) as module,
            _machine(processor, level) as machine,
        ):
            module.triple, module.data_layout = processor.triple, str(machine.target_data)
            module.verify()
            if assembly:
                return str(machine.emit_assembly(module)).encode()
            return bytes(machine.emit_object(module))


_retired: list[Any] = []


class Loaded:
    """Object code in executable memory, which stays there as long as this object lives."""

    def __init__(self, code: bytes, symbol: str) -> None:
        with lock:
            llvm = binding()
            while _retired:
                _retired.pop().close()
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine(host(), 0))
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            self._engine.finalize_object()
            self.address: int = self._engine.get_function_address(symbol)

    def __del__(self, retired: list[Any] = _retired) -> None:
        # Collection can happen anywhere, so the engine is closed later, under the lock.
        if hasattr(self, "_engine"):
            retired.append(self._engine)
