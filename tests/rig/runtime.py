"""The CUDA runtime and driver, as far as CuPy uses them here. Methods have the names of CuPy's wrappers."""

import ctypes
import threading
from functools import cache, partial
from itertools import count

import numpy as np

from tests.rig import machine as codes
from tests.rig.machine import CARD_NAME, Launch, Machine
from tests.rig.memory import Heap, Span, Spans, poison
from tests.rig.program import KernelFault, Program
from tests.rig.streams import LEGACY, Streams

VERSION = 12090
ATTRIBUTES = {1: 1024, 10: 32, 16: 128, 75: 8, 76: 9}  # threads a block, warp size, multiprocessors, and sm_89
TO_DEVICE, TO_HOST = 1, 2
GUARD_BYTES = 256  # after each array, so that an overrun does not land in a neighbour
DRIVER_CALLS = {"ctxGetCurrent", "moduleLoadData", "moduleUnload", "moduleGetFunction", "launchKernel"}

_program = cache(Program)


class _Current(threading.local):
    card = 0
    has_context = False
    views = None
    """The arrays that the kernel in hand was given, where those are known."""


class Runtime:
    def __init__(self, runtime_error, driver_error):
        self._runtime_error, self._driver_error = runtime_error, driver_error
        self._device_heap, self._pinned_heap, self._arrays = Heap(), Heap(), Spans()
        self._streams, self._objects, self._handles = Streams(), {}, count(1000)
        self.plug_in(Machine())

    def plug_in(self, machine):
        self._streams.abandon()
        self.machine, self._current = machine, _Current()

    def watched(self, pool, size):
        """An allocator over CuPy's pool, which notes where each array ends, and poisons it in stream order."""
        from cupy.cuda import get_current_stream

        if not size:
            return pool.malloc(0)
        memory = pool.malloc(size + GUARD_BYTES)
        self._arrays.add(Span(memory.ptr, memory.ptr + size, self._current.card))
        self._streams.enqueue(self._stream(get_current_stream().ptr), partial(poison, memory.ptr, size))
        self.machine.traffic.peak_bytes = max(self.machine.traffic.peak_bytes, pool.used_bytes())
        return memory

    def watched_kernels(self, raw_kernel):
        """A RawKernel that may touch only the arrays that it is given, though they share an allocation."""
        rig = self

        class Watched(raw_kernel):
            def __call__(self, grid, block, arguments):
                if rig.machine.replay is None:
                    rig._current.views = [(a.data.ptr, a.data.ptr + a.nbytes) for a in arguments if hasattr(a, "get")]
                try:
                    super().__call__(grid, block, arguments)
                finally:
                    rig._current.views = None

        return Watched

    def _use_card(self, number=None, error=None):
        machine = self.machine
        card = machine.cards[self._current.card if number is None else number]
        card.touched = True
        if machine.calls == machine.crash_at_call:
            card.error = codes.ILLEGAL_ADDRESS
        machine.calls += 1
        if card.error:
            raise (error or self._runtime_error)(card.error)
        self._current.has_context = True
        return card

    def _stream(self, handle):
        return self._current.card, handle

    def _enqueue(self, handle, work):
        self._use_card()
        self._streams.enqueue(self._stream(handle), work)

    def _new(self, thing=None):
        handle = next(self._handles)
        self._objects[handle] = thing
        return handle

    # Cards

    def getDeviceCount(self):
        if self.machine.driver_error or not self.machine.cards:
            raise self._runtime_error(self.machine.driver_error or codes.NO_DEVICE)
        return len(self.machine.cards)

    def getDevice(self):
        self.getDeviceCount()
        return self._current.card

    def setDevice(self, number):
        """Since CUDA 12, this makes a context on the card."""
        if not 0 <= number < self.getDeviceCount():
            raise self._runtime_error(codes.INVALID_DEVICE)
        self._use_card(number)
        self._current.card = number

    def ctxGetCurrent(self):
        return (self._current.card + 1) * self._current.has_context

    def _ensure_context(self):
        if not self._current.has_context:
            self._use_card()

    def getDeviceProperties(self, number):
        return {"name": CARD_NAME.encode()}

    def deviceGetAttribute(self, attribute, number):
        return ATTRIBUTES.get(attribute, 0)

    def deviceCanAccessPeer(self, number, other):
        return 0

    def driverGetVersion(self):
        return VERSION

    def runtimeGetVersion(self):
        return VERSION

    # Memory

    def memGetInfo(self):
        card = self._use_card()
        capacity = int(min(card.capacity, 2**40))
        return capacity - card.allocated, capacity

    def pointerGetAttributes(self, address):
        """CuPy asks this of another library's array, which the tests make on the current card."""
        from cupy.cuda import runtime

        return runtime.PointerAttributes(self._current.card, address, 0, runtime.memoryTypeDevice)

    def malloc(self, size):
        card = self._use_card()
        if card.allocated + size > card.capacity:
            raise self._runtime_error(codes.OUT_OF_MEMORY)
        card.allocated += size
        return self._device_heap.allocate(size, self._current.card)

    def free(self, address):
        self._streams.finish_all()
        span = self._device_heap.free(address)
        self._arrays.remove(span)
        if span.card < len(self.machine.cards):
            card = self.machine.cards[span.card]
            card.allocated = max(card.allocated - (span.stop - span.start), 0)

    def hostAlloc(self, size, flags):
        self._use_card()
        if self._pinned_heap.size + size > self.machine.pinned_capacity:
            raise self._runtime_error(codes.OUT_OF_MEMORY)
        return self._pinned_heap.allocate(size)

    def freeHost(self, address):
        self._streams.finish_all()
        self._pinned_heap.free(address)

    def pointerGetMemoryType(self, address):
        return 1 if self._pinned_heap.spans.holding(address) else 2 if self._device_heap.spans.holding(address) else 0

    def memcpyAsync(self, target, source, size, kind, stream):
        """Pageable memory is read at once, and written before this returns. Pinned memory waits its turn."""
        if self.machine.replay is not None:
            if kind == TO_HOST:
                ctypes.memmove(target, next(self.machine.replay), size)
            return
        traffic, pinned = self.machine.traffic, self._pinned_heap.spans.holding
        if kind == TO_DEVICE:
            traffic.uploads.append(size)
            if not pinned(source):
                traffic.pageable_uploads.append(size)
                source = ctypes.string_at(source, size)
        self._enqueue(stream, partial(ctypes.memmove, target, source, size))
        if kind == TO_HOST:
            traffic.downloads.append(size)
            if (answers := self.machine.answers) is not None:
                self._enqueue(stream, lambda: answers.append(ctypes.string_at(target, size)))
            if not pinned(target):
                traffic.pageable_downloads.append(size)
                self._wait_for(self._stream(stream))

    def memcpy(self, target, source, size, kind):
        self.memcpyAsync(target, source, size, kind, LEGACY)
        self._wait_for(self._stream(LEGACY))

    def memsetAsync(self, address, value, size, stream):
        if self.machine.replay is None:
            self.machine.traffic.clearings.append(size)
            self._enqueue(stream, partial(ctypes.memset, address, value, size))

    def memset(self, address, value, size):
        self.memsetAsync(address, value, size, LEGACY)

    # Streams and events

    def _wait_for(self, stream):
        self.machine.traffic.waits += self._streams.is_busy(stream)
        self._streams.finish(stream)

    def streamCreate(self):
        return self.streamCreateWithFlags(0)

    def streamCreateWithFlags(self, flags):
        self._use_card()
        handle = self._new(flags)
        if flags & 1:
            self._streams.non_blocking.add(handle)
        return handle

    def streamCreateWithPriority(self, flags, priority):
        return self.streamCreateWithFlags(flags)

    def streamGetFlags(self, stream):
        return self._objects.get(stream, 0)

    def streamDestroy(self, stream):
        """Its work still finishes."""

    def streamIsCapturing(self, stream):
        return 0

    def streamSynchronize(self, stream):
        self._use_card()
        self._wait_for(self._stream(stream))

    def deviceSynchronize(self):
        self._use_card()
        self.machine.traffic.waits += 1
        self._streams.finish_all()

    def eventCreate(self):
        return self._new()

    def eventCreateWithFlags(self, flags):
        return self._new()

    def eventDestroy(self, event):
        del self._objects[event]

    def eventRecord(self, event, stream):
        """An event is its stream in a list, until it is reached."""
        waiting = self._objects[event] = [self._stream(stream)]
        self._enqueue(stream, waiting.clear)

    def eventQuery(self, event):
        return codes.NOT_READY if any(map(self._streams.is_busy, self._objects[event] or ())) else 0

    def eventSynchronize(self, event):
        for stream in list(self._objects[event] or ()):
            self._wait_for(stream)

    def streamWaitEvent(self, stream, event):
        waiting = self._objects[event] or ()
        self._enqueue(stream, lambda: [self._streams.finish(other) for other in list(waiting)])

    def eventElapsedTime(self, start, stop):
        """There is no time here that could be taken for a card's."""
        if self.eventQuery(start) or self.eventQuery(stop):
            raise self._runtime_error(codes.NOT_READY)
        return np.nan

    # Kernels

    def thrust_sort(self, dtype, address, keys, shape, descending=False):
        """Thrust is machine code, built into CuPy. Only the peers in `bench/gpu.py` use it."""
        (length,) = shape
        values = np.frombuffer((ctypes.c_char * (length * dtype.itemsize)).from_address(address), dtype)
        self._enqueue(LEGACY, values.sort)

    def moduleLoadData(self, ptx):
        self._use_card(error=self._driver_error)
        return self._new(ptx.decode().rstrip("\0"))

    def moduleUnload(self, module):
        del self._objects[module]

    def moduleGetFunction(self, module, name):
        return self._new((_program(self._objects[module], name), self._current.card))

    def launchKernel(self, function, blocks, blocks_y, blocks_z, threads, threads_y, threads_z, shared, stream, values):
        if self.machine.replay is not None:
            return
        self._use_card(error=self._driver_error).launches += 1
        (program, card), machine = self._objects[function], self.machine
        if (blocks_y, blocks_z, threads_y, threads_z, shared) != (1, 1, 1, 1, 0):
            raise NotImplementedError("The rig takes launches of one dimension, with no dynamic shared memory.")
        parameters = _copied_parameters(program, values)
        arrays = {span for word in parameters.view("u8").tolist() if (span := self._arrays.holding(word))}
        if {card, *(span.card for span in arrays)} != {self._current.card}:
            raise KernelFault(f"{program.kernel.name}: its code or an array is on another card")
        machine.traffic.launches[program.kernel.name] += 1
        seed = machine.seed * 1_000_003 + machine.traffic.launches.total()

        allowed = self._current.views or [span[:2] for span in arrays]

        def run():
            counts = program.run(blocks, threads, parameters, allowed, seed, machine.racing)
            machine.traffic.executed.append(Launch(program, counts, sum(stop - start for start, stop in {*allowed})))

        self._streams.enqueue(self._stream(stream), run)


def _copied_parameters(program, pointers):
    places = program.kernel.parameters.values()
    parameters = np.zeros(-(-max(place.stop for place in places) // 8) * 8, np.uint8)
    for place, pointer in zip(places, (ctypes.c_void_p * len(places)).from_address(pointers), strict=True):
        ctypes.memmove(parameters.ctypes.data + place.start, pointer, len(place))
    return parameters
