"""The function that XLA calls, which shares the groups of a batch among the threads of XLA's own pool.

The offsets of XLA's structures are worked out from the header that jaxlib ships, so none is assumed.
"""

import functools
import re
from pathlib import Path

import jax

from jaxcone.backend.native.graph import Declined
from jaxcone.backend.native.kernel import KernelText
from jaxcone.backend.native.memory import ALIGNMENT

_MAJOR, _LEAST_MINOR = 0, 3
"""Within a major version XLA promises to add fields only."""

_SCALARS = {"size_t": 8, "int64_t": 8, "int": 4, "int32_t": 4, "uint32_t": 4, "XLA_FFI_Handler_Traits": 4}
_REQUESTS = ("ThreadPool_Schedule", "ThreadPool_NumThreads", "Error_Create")


class Header:
    """The version and the layouts that the text of `c_api.h` declares."""

    def __init__(self, text: str) -> None:
        text = re.sub(r"//[^\n]*|/\*.*?\*/", "", text, flags=re.DOTALL)
        self._text = re.sub(r"_XLA_FFI_API_STRUCT_FIELD\((\w+)\);", r"void* \1;", text)
        numbers = [re.search(rf"#define XLA_FFI_API_{part} (\d+)", text) for part in ("MAJOR", "MINOR")]
        self.version = [int(number[1]) if number else -1 for number in numbers]
        if self.version[0] != _MAJOR or self.version[1] < _LEAST_MINOR:
            raise Declined(f"it does not know version {'.'.join(map(str, self.version))} of XLA's FFI")

    def _layout(self, name: str) -> tuple[dict[str, tuple[int, str]], int]:
        """The offset and the type of each field, and the size of the whole."""
        body = re.search(rf"struct {name} \{{(.*?)\}}", self._text, re.DOTALL)
        if body is None:
            raise Declined(f"XLA's FFI has no structure {name}")
        fields, end = {}, 0
        for kind, field in re.findall(r"\s*([^;]+?)\s*(\w+);", body[1]):
            is_enum = re.search(rf"enum \{{[^}}]*\}} {re.escape(kind)};", self._text)
            size = 8 if "*" in kind else 4 if is_enum else _SCALARS.get(kind) or self._layout(kind)[1]
            end += -end % min(size, 8)
            fields[field], end = (end, kind), end + size
        return fields, end + -end % 8

    def offset(self, name: str, *path: str) -> int:
        """The offset of a field of `XLA_FFI_<name>`, or of a field within that."""
        name, total = f"XLA_FFI_{name}", 0
        for field in path:
            if field not in (fields := self._layout(name)[0]):
                raise Declined(f"the structure {name} of XLA's FFI has no field {field}")
            total, name = total + fields[field][0], fields[field][1]
        return total

    def size(self, name: str) -> int:
        return self._layout(f"XLA_FFI_{name}")[1]


@functools.cache
def _header() -> Header:
    try:
        return Header(Path(jax.ffi.include_dir(), "xla", "ffi", "api", "c_api.h").read_text(encoding="utf-8"))
    except OSError as error:
        raise Declined(f"it cannot read the header of XLA's FFI: {error}") from error


# A job is shared by the caller and its helpers, and freed by the last of them to leave. A helper touches XLA's buffers
# only while it holds a group, and the caller returns once every group is done. So the caller never waits for a helper
# that has not started, and one that starts late finds nothing to do. The words of a job are:
_NEXT, _DONE, _HOLDERS, _TICKETS, _SIZE, _SHARED, _SPACES, _BUFFERS = range(0, 64, 8)


def space_stride(kernel: KernelText) -> int:
    """The bytes that each thread gets, with room to align them."""
    return kernel.space_bytes + 2 * ALIGNMENT


def _at(name: str, base: str, offset: int | str) -> str:
    return f"%{name}.at = getelementptr i8, ptr %{base}, i64 {offset}\n"


def _get(name: str, kind: str, base: str, offset: int | str) -> str:
    return f"{_at(name, base, offset)}%{name} = load {kind}, ptr %{name}.at\n"


def _put(name: str, value: str, base: str, offset: int) -> str:
    return f"{_at(name, base, offset)}store {value}, ptr %{name}.at\n"


def _aligned(name: str, pointer: str) -> str:
    return (
        f"""{_at(name, pointer, ALIGNMENT - 1)}%{name} = call ptr @llvm.ptrmask(ptr %{name}.at, i64 -{ALIGNMENT})\n"""
    )


def _filled(name: str, function: str, **fields: str) -> str:
    """Fill `%request` as the structure of a function's arguments."""
    h, arguments = _header(), f"{function}_Args"
    fields = {"struct_size": f"i64 {h.size(arguments)}", "extension_start": "ptr null"} | fields
    return "".join(_put(f"{name}.{key}", value, "request", h.offset(arguments, key)) for key, value in fields.items())


def _request(name: str, function: str, **fields: str) -> str:
    """Call a function of XLA's API, and destroy any error. `%<name>` is whether there was none."""
    return f"""{_filled(name, function, ctx="ptr %context", **fields)}
        {_get(f"{name}.call", "ptr", "api", _header().offset("Api", f"XLA_FFI_{function}"))}
        %{name}.error = call ptr %{name}.call(ptr %request)
        %{name} = call i1 @succeeded(ptr %api, ptr %{name}.error)"""


@functools.cache
def _common() -> str:
    h, destroy = _header(), "Error_Destroy_Args"
    return f"""
    @tables = global ptr null
    declare ptr @calloc(i64, i64)
    declare void @free(ptr)
    declare i32 @sched_yield()
    declare ptr @llvm.ptrmask(ptr, i64)
    define internal i1 @succeeded(ptr %api, ptr %error) {{
        %request = alloca [{h.size(destroy)} x i8], align 8
        %fine = icmp eq ptr %error, null
        br i1 %fine, label %end, label %destroy
    destroy:
        {_filled("destroy", "Error_Destroy", error="ptr %error")}
        {_get("call", "ptr", "api", h.offset("Api", "XLA_FFI_Error_Destroy"))}
        call void %call(ptr %request)
        br label %end
    end:
        ret i1 %fine
    }}
    define internal void @leave(ptr %job) {{
        {_at("holders", "job", _HOLDERS)}
        %before = atomicrmw sub ptr %holders.at, i64 1 acq_rel
        %last = icmp eq i64 %before, 1
        %dead = select i1 %last, ptr %job, ptr null
        call void @free(ptr %dead)
        ret void
    }}
    define internal void @help(ptr %job) {{
        call void @work(ptr %job)
        call void @leave(ptr %job)
        ret void
    }}
    define internal void @unpack(ptr %buffers, i64 %count, ptr %into) {{
    start:
        br label %test
    test:
        %i = phi i64 [0, %start], [%next, %copy]
        %more = icmp ult i64 %i, %count
        br i1 %more, label %copy, label %end
    copy:
        %offset = mul i64 %i, 8
        {_get("buffer", "ptr", "buffers", "%offset")}{_get("data", "ptr", "buffer", h.offset("Buffer", "data"))}
        {_at("target", "into", "%offset")}
        store ptr %data, ptr %target.at
        %next = add i64 %i, 1
        br label %test
    end:
        ret void
    }}"""


def handler(kernel: KernelText, arguments: int, results: int) -> str:
    """The text of `handler`. After its results XLA gives it the shared space, and one row of space for each thread."""
    h, version = _header(), _header().version
    extension, first_result = h.offset("CallFrame", "extension_start"), _BUFFERS + 8 * arguments

    def length(name: str, place: int) -> str:
        """The length of the first axis of a result."""
        buffer = _get(f"{name}.buffer", "ptr", "results", 8 * place)
        return (
            buffer
            + _get(f"{name}.dims", "ptr", f"{name}.buffer", h.offset("Buffer", "dims"))
            + _get(name, "i64", f"{name}.dims", 0)
        )

    return f"""{_common()}
    define internal void @work(ptr %job) {{
        {_at("next", "job", _NEXT)}{_at("done", "job", _DONE)}{_at("tickets", "job", _TICKETS)}
        {_get("size", "i64", "job", _SIZE)}{_get("shared", "ptr", "job", _SHARED)}
        {_get("spaces", "ptr", "job", _SPACES)}{_at("buffers", "job", _BUFFERS)}
        %tables = load ptr, ptr @tables
        %ticket = atomicrmw add ptr %tickets.at, i64 1 monotonic
        %offset = mul i64 %ticket, {space_stride(kernel)}
        {_at("room", "spaces", "%offset")}{_aligned("space", "room.at")}
        br label %take
    take:
        %first = atomicrmw add ptr %next.at, i64 {kernel.lanes} monotonic
        %more = icmp slt i64 %first, %size
        br i1 %more, label %solve, label %end
    solve:
        call void @group(ptr %buffers.at, ptr %tables, ptr %shared, ptr %space, i64 %first, i64 %size)
        %before = atomicrmw add ptr %done.at, i64 {kernel.lanes} release
        br label %take
    end:
        ret void
    }}
    define ptr @handler(ptr %frame) {{
        %request = alloca [{max(h.size(f"{name}_Args") for name in _REQUESTS)} x i8], align 8
        %pool = alloca i64
        {_get("extension", "ptr", "frame", extension)}
        %plain = icmp eq ptr %extension, null
        br i1 %plain, label %run, label %extended
    extended:
        {_get("type", "i32", "extension", h.offset("Metadata_Extension", "extension_base", "type"))}
        %asked = icmp eq i32 %type, 1
        br i1 %asked, label %describe, label %run
    describe:
        {_get("metadata", "ptr", "extension", h.offset("Metadata_Extension", "metadata"))}
        {_put("major", f"i32 {version[0]}", "metadata", h.offset("Metadata", "api_version", "major_version"))}
        {_put("minor", f"i32 {version[1]}", "metadata", h.offset("Metadata", "api_version", "minor_version"))}
        {_put("traits", "i32 0", "metadata", h.offset("Metadata", "traits"))}
        ret ptr null
    run:
        {_get("api", "ptr", "frame", h.offset("CallFrame", "api"))}
        {_get("context", "ptr", "frame", h.offset("CallFrame", "ctx"))}
        {_get("arguments", "ptr", "frame", h.offset("CallFrame", "args", "args"))}
        {_get("results", "ptr", "frame", h.offset("CallFrame", "rets", "rets"))}
        {length("size", 0)}{length("rows", results + 1)}
        %job = call ptr @calloc(i64 1, i64 {first_result + 8 * (results + 2)})
        %refused = icmp eq ptr %job, null
        br i1 %refused, label %fail, label %prepare
    fail:
        {_filled("error", "Error_Create", message="ptr @no_memory", errc="i32 8")}
        {_get("create", "ptr", "api", h.offset("Api", "XLA_FFI_Error_Create"))}
        %error = call ptr %create(ptr %request)
        ret ptr %error
    prepare:
        {_at("buffers", "job", _BUFFERS)}{_at("outputs", "job", first_result)}
        call void @unpack(ptr %arguments, i64 {arguments}, ptr %buffers.at)
        call void @unpack(ptr %results, i64 {results + 2}, ptr %outputs.at)
        {_get("common", "ptr", "outputs.at", 8 * results)}{_get("spaces", "ptr", "outputs.at", 8 * results + 8)}
        {_aligned("shared", "common")}{_aligned("space", "spaces")}
        {_put("job.size", "i64 %size", "job", _SIZE)}{_put("job.shared", "ptr %shared", "job", _SHARED)}
        {_put("job.spaces", "ptr %spaces", "job", _SPACES)}{_put("holders", "i64 1", "job", _HOLDERS)}
        %tables = load ptr, ptr @tables
        call void @prepare(ptr %buffers.at, ptr %tables, ptr %shared, ptr %space, i64 0, i64 %size)
        store i64 1, ptr %pool
        %alone = icmp ule i64 %rows, 1
        br i1 %alone, label %solve, label %ask
    ask:
        {_request("counted", "ThreadPool_NumThreads", num_threads="ptr %pool")}
        %offered = load i64, ptr %pool
        %fewer = icmp ult i64 %offered, %rows
        %threads = select i1 %fewer, i64 %offered, i64 %rows
        br i1 %counted, label %recruit, label %solve
    recruit:
        %count = phi i64 [1, %ask], [%more, %schedule]
        %wanted = icmp ult i64 %count, %threads
        br i1 %wanted, label %schedule, label %solve
    schedule:
        %held = atomicrmw add ptr %holders.at, i64 1 monotonic
        {_request("scheduled", "ThreadPool_Schedule", task="ptr @help", data="ptr %job")}
        %more = add i64 %count, 1
        br i1 %scheduled, label %recruit, label %unscheduled
    unscheduled:
        call void @leave(ptr %job)
        br label %solve
    solve:
        call void @work(ptr %job)
        {_at("done", "job", _DONE)}
        br label %wait
    wait:
        %done = load atomic i64, ptr %done.at acquire, align 8
        %busy = icmp slt i64 %done, %size
        br i1 %busy, label %yield, label %end
    yield:
        %ignored = call i32 @sched_yield()
        br label %wait
    end:
        call void @leave(ptr %job)
        ret ptr null
    }}
    @no_memory = private constant [14 x i8] c"out of memory\\00"
    """
