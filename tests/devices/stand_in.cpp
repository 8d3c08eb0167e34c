// A device that lives in host memory, applies CUDA's rules on mixing devices, and counts its work.
//
// It takes PrivateUse1, the backend that torch reserves for other people's hardware. Allocation, copies and views are
// defined here. Every other operator is checked, counted, and then run by the CPU.

#include <ATen/EmptyTensor.h>
#include <ATen/detail/PrivateUse1HooksInterface.h>
#include <ATen/native/CPUFallback.h>
#include <ATen/native/Resize.h>
#include <ATen/ops/_reshape_alias_native.h>
#include <ATen/ops/as_strided_native.h>
#include <ATen/ops/from_blob.h>
#include <ATen/ops/set_native.h>
#include <ATen/ops/unfold_native.h>
#include <ATen/ops/view_native.h>
#include <c10/core/impl/DeviceGuardImplInterface.h>
#include <c10/core/impl/alloc_cpu.h>
#include <torch/library.h>

#include <algorithm>
#include <cstring>
#include <mutex>
#include <set>

// stand_in.py reads these fields in this order.
struct Counters {
  int64_t operations;
  int64_t waits;
  int64_t uploads;
  int64_t bytes_to_host;
  int64_t float64_values;
  int64_t float_values;
  int64_t bytes_held;
  int64_t most_bytes_held;
};

extern "C" {
Counters counters;
}

namespace {

using at::Tensor;
using c10::IntArrayRef;
using std::optional;

constexpr auto TYPE = c10::DeviceType::PrivateUse1;
const c10::Device DEVICE(TYPE, 0);
const c10::DispatchKeySet KEYS(c10::DispatchKey::PrivateUse1);

// The CPU runs an operator on copies of its arguments. A real device makes no such copies, so they are not counted.
thread_local int fallback_depth = 0;

struct InsideFallback {
  InsideFallback() { fallback_depth++; }
  ~InsideFallback() { fallback_depth--; }
};

// Memory

struct Block {
  void* data;
  int64_t bytes;
};

// Autograd's thread may free one tensor while the main thread allocates another.
std::mutex memory_lock;

void count_memory(int64_t change) {
  std::lock_guard<std::mutex> locked(memory_lock);
  counters.bytes_held += change;
  counters.most_bytes_held = std::max(counters.most_bytes_held, counters.bytes_held);
}

void release(void* context) {
  auto* block = static_cast<Block*>(context);
  count_memory(-block->bytes);
  c10::free_cpu(block->data);
  delete block;
}

struct Allocator : at::Allocator {
  at::DataPtr allocate(size_t bytes) override {
    auto* block = new Block{c10::alloc_cpu(bytes), static_cast<int64_t>(bytes)};
    count_memory(block->bytes);
    return {block->data, block, &release, DEVICE};
  }
  void copy_data(void* destination, const void* source, size_t bytes) const override {
    std::memcpy(destination, source, bytes);
  }
} allocator;

// What torch asks of any backend. There is one device with one stream, and its work is always finished.

struct Guard : c10::impl::NoOpDeviceGuardImpl<TYPE> {
  c10::Device exchangeDevice(c10::Device) const override { return DEVICE; }
  c10::Device getDevice() const override { return DEVICE; }
  c10::Stream getStream(c10::Device) const noexcept override { return c10::Stream(c10::Stream::DEFAULT, DEVICE); }
  c10::Stream exchangeStream(c10::Stream) const noexcept override { return getStream(DEVICE); }
  void record(void**, const c10::Stream&, const c10::DeviceIndex, const c10::EventFlag) const override {}
  void block(void*, const c10::Stream&) const override {}
  bool queryEvent(void*) const override { return true; }
};

struct Hooks : at::PrivateUse1HooksInterface {
  bool hasPrimaryContext(c10::DeviceIndex) const override { return true; }
  bool isAvailable() const override { return true; }
  bool isBuilt() const override { return true; }
  void resizePrivateUse1Bytes(const c10::Storage& storage, size_t bytes) const override {
    at::native::resize_bytes_cpu(storage.unsafeGetStorageImpl(), bytes);
  }
};

// Making and reshaping tensors

Tensor empty(IntArrayRef sizes, optional<at::ScalarType> dtype, optional<at::Layout>, optional<at::Device>,
             optional<bool>, optional<at::MemoryFormat> format) {
  return at::detail::empty_generic(sizes, &allocator, KEYS, c10::dtype_or_default(dtype), format);
}

Tensor empty_strided(IntArrayRef sizes, IntArrayRef strides, optional<at::ScalarType> dtype, optional<at::Layout>,
                     optional<at::Device>, optional<bool>) {
  return at::detail::empty_strided_generic(sizes, strides, &allocator, KEYS, c10::dtype_or_default(dtype));
}

const Tensor& resize_tensor(const Tensor& tensor, IntArrayRef sizes, optional<at::MemoryFormat>) {
  if (tensor.sizes() == sizes) return tensor;
  tensor.unsafeGetTensorImpl()->set_sizes_contiguous(sizes);
  size_t bytes = (tensor.numel() + tensor.storage_offset()) * tensor.itemsize();
  auto* storage = tensor.storage().unsafeGetStorageImpl();
  if (bytes > storage->nbytes()) {
    auto larger = allocator.allocate(bytes);
    if (storage->nbytes() > 0) std::memcpy(larger.get(), storage->data(), storage->nbytes());
    storage->set_data_ptr_noswap(std::move(larger));
    storage->set_nbytes(bytes);
  }
  return tensor;
}

Tensor& set_storage(Tensor& tensor, c10::Storage storage, int64_t offset, IntArrayRef sizes, IntArrayRef strides) {
  auto* implementation = tensor.unsafeGetTensorImpl();
  implementation->set_storage_keep_dtype(storage);
  implementation->set_storage_offset(offset);
  if (strides.data() == nullptr) {
    implementation->set_sizes_contiguous(sizes);
  } else {
    implementation->set_sizes_and_strides(sizes, strides);
  }
  return tensor;
}

// Copies

// A CPU tensor over the same memory.
Tensor on_host(const Tensor& tensor) {
  if (tensor.is_cpu()) return tensor;
  return at::from_blob(tensor.data_ptr(), tensor.sizes(), tensor.strides(), at::TensorOptions().dtype(tensor.dtype()));
}

void count_copy(const Tensor& source, const Tensor& destination) {
  if (destination.is_cpu()) {
    counters.waits++;
    counters.bytes_to_host += source.nbytes();
  } else if (source.is_cpu()) {
    counters.uploads++;
  } else {
    counters.operations++;
  }
}

Tensor copy_from(const Tensor& source, const Tensor& destination, bool /* non_blocking */) {
  if (fallback_depth == 0) count_copy(source, destination);
  if (destination.numel() == 0) return destination;
  Tensor from = on_host(source), to = on_host(destination);
  // The CPU refuses to write to an expanded tensor, so each of its repeated elements is written once.
  if (from.sizes() == to.sizes() && from.strides() == to.strides()) {
    for (int64_t dimension = 0; dimension < to.dim(); dimension++) {
      if (to.stride(dimension) != 0) continue;
      from = from.narrow(dimension, 0, 1);
      to = to.narrow(dimension, 0, 1);
    }
  }
  to.copy_(from);
  return destination;
}

Tensor copy_from_and_resize(const Tensor& source, const Tensor& destination) {
  resize_tensor(destination, source.sizes(), std::nullopt);
  return copy_from(source, destination, false);
}

at::Scalar read_scalar(const Tensor& tensor) {
  counters.waits++;
  return on_host(tensor).item();
}

// Every other operator

// CUDA lets these take a CPU tensor of no dimensions, as it does pointwise operators.
const std::set<std::string> TAKE_CPU_SCALARS = {
    "aten::fill_", "aten::index_fill_", "aten::_index_put_impl_", "aten::masked_fill_", "aten::where",
};

// On CUDA these wait for the device, to learn their answer, its size, or whether they succeeded.
const std::set<std::string> WAITING = {
    "aten::bincount", "aten::equal",    "aten::_linalg_eigh",       "aten::masked_select",
    "aten::nonzero",  "aten::_unique2", "aten::unique_consecutive", "aten::unique_dim",
};

std::vector<Tensor> tensors_among(c10::ArrayRef<c10::IValue> arguments) {
  std::vector<Tensor> tensors;
  for (const auto& argument : arguments) {
    TORCH_CHECK(!argument.isGenerator(), "Expected a 'gpu' device type for generator but found 'cpu'");
    if (argument.isTensor() && argument.toTensor().defined()) tensors.push_back(argument.toTensor());
    if (argument.isTensorList()) {
      for (const Tensor& tensor : argument.toTensorVector()) {
        if (tensor.defined()) tensors.push_back(tensor);
      }
    }
  }
  return tensors;
}

void run_on_the_cpu(const c10::OperatorHandle& op, torch::jit::Stack* stack) {
  const std::string& name = op.schema().name();
  bool takes_cpu_scalars =
      op.hasTag(at::Tag::pointwise) || TAKE_CPU_SCALARS.count(name) || name.find("foreach") != std::string::npos;

  // An operator is taken to work on as many values as its largest argument has.
  int64_t floats = 0, float64s = 0;
  for (const Tensor& tensor : tensors_among(torch::jit::last(*stack, op.schema().arguments().size()))) {
    TORCH_CHECK(!tensor.is_cpu() || (tensor.dim() == 0 && takes_cpu_scalars),
                "Expected all tensors to be on the same device, but found gpu:0 and cpu in ", name);
    if (tensor.is_floating_point()) floats = std::max(floats, tensor.numel());
    if (tensor.scalar_type() == at::kDouble) float64s = std::max(float64s, tensor.numel());
  }
  counters.operations++;
  counters.waits += WAITING.count(name);
  counters.float_values += floats;
  counters.float64_values += float64s;

  InsideFallback inside;
  at::native::cpu_fallback(op, stack);
}

// Registration

REGISTER_ALLOCATOR(TYPE, &allocator);
C10_REGISTER_GUARD_IMPL(PrivateUse1, Guard);
const bool has_hooks = (at::RegisterPrivateUse1HooksInterface(new Hooks), true);

TORCH_LIBRARY_IMPL(aten, PrivateUse1, library) {
  library.impl("empty.memory_format", empty);
  library.impl("empty_strided", empty_strided);
  library.impl("resize_", resize_tensor);
  library.impl("_copy_from", copy_from);
  library.impl("_copy_from_and_resize", copy_from_and_resize);
  library.impl("_local_scalar_dense", read_scalar);
  library.impl("set_.source_Storage_storage_offset", set_storage);

  // Views touch no data, so torch's own definitions serve any device.
  library.impl("as_strided", at::native::as_strided_tensorimpl);
  library.impl("view", at::native::view);
  library.impl("_reshape_alias", at::native::_reshape_alias);
  library.impl("unfold", at::native::unfold);
  library.impl("set_.source_Storage", at::native::set_);
  library.impl("set_.source_Tensor", at::native::set_tensor_);
}

TORCH_LIBRARY_IMPL(_, PrivateUse1, library) {
  library.fallback(torch::CppFunction::makeFromBoxedFunction<&run_on_the_cpu>());
}

}  // namespace
