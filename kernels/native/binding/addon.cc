// The module's exports. kernels/binding.ts gives their types.
#include <exception>
#if defined(__linux__)
#include <sys/mman.h>
#endif
#if defined(__GLIBC__)
#include <malloc.h>
#endif

#include "../dispatch.h"
#include "call.h"

namespace diffquant {
namespace {

constexpr Size kMostThreads = 1024;

napi_value configure(Call& call) {
  const auto tables = supportedKernels();
  const KernelTable* kernels = tables[call.integer("isa", 0, static_cast<Size>(tables.size()) - 1)];
  call.runtime().workers.resize(static_cast<int>(call.integer("threads", 1, kMostThreads)));
  call.runtime().kernels = kernels;
  return nullptr;
}

napi_value instructionSets(Call& call) {
  napi_value names = nullptr, name = nullptr;
  napi_create_array(call.env(), &names);
  uint32_t index = 0;
  for (const KernelTable* table : supportedKernels()) {
    napi_create_string_utf8(call.env(), table->name, NAPI_AUTO_LENGTH, &name);
    napi_set_element(call.env(), names, index++, name);
  }
  return names;
}

// Returns the offset of the first aligned byte. The `hugeBytes` from there on get huge pages where Linux offers them:
// rows of a wide matrix each lie on their own small page, more than the TLB can hold.
napi_value alignMemory(Call& call) {
  const Size alignment = call.size("alignment"), hugeBytes = call.integer("hugeBytes", 0, Size{1} << 40);
  uint8_t* bytes = call.array<uint8_t>("bytes", alignment + hugeBytes);
  const uintptr_t offset = (alignment - reinterpret_cast<uintptr_t>(bytes) % alignment) % alignment;
#if defined(MADV_HUGEPAGE)
  if (hugeBytes) madvise(bytes + offset, hugeBytes, MADV_HUGEPAGE);
#endif
  napi_value result = nullptr;
  napi_create_uint32(call.env(), static_cast<uint32_t>(offset), &result);
  return result;
}

// Gives the whole pages of an array back to the system now, which the garbage collector would do only much later.
void discardMemory(Call& call) {
  const Size length = call.integer("length", 0, Size{1} << 39);
  [[maybe_unused]] const auto start = reinterpret_cast<uintptr_t>(call.array<uint8_t>("bytes", length));
#if defined(__linux__)
  constexpr uintptr_t kLargestPage = 1 << 16;
  const uintptr_t first = (start + kLargestPage - 1) & -kLargestPage, end = (start + length) & -kLargestPage;
  if (end > first) madvise(reinterpret_cast<void*>(first), end - first, MADV_DONTNEED);
#endif
}

// glibc keeps what a thread has freed, even after the thread has ended.
void trimHeap(Call&) {
#if defined(__GLIBC__)
  malloc_trim(0);
#endif
}

template <void (*kernel)(Call&)>
napi_value withoutResult(Call& call) {
  kernel(call);
  return nullptr;
}

template <napi_value (*function)(Call&)>
napi_value guarded(napi_env env, napi_callback_info info) {
  try {
    Call call(env, info);
    return function(call);
  } catch (const std::exception& error) {
    napi_throw_range_error(env, nullptr, error.what());
    return nullptr;
  }
}

struct Export {
  const char* name;
  napi_callback function;
};

constexpr Export kExports[] = {
    {"configure", guarded<configure>},
    {"instructionSets", guarded<instructionSets>},
    {"alignMemory", guarded<alignMemory>},
    {"floatProduct", guarded<withoutResult<floatProduct>>},
    {"integerProduct", guarded<withoutResult<integerProduct>>},
    {"packFloats", guarded<withoutResult<packFloats>>},
    {"stage", guarded<withoutResult<stage>>},
    {"winograd", guarded<withoutResult<winograd>>},
    {"discardMemory", guarded<withoutResult<discardMemory>>},
    {"trimHeap", guarded<withoutResult<trimHeap>>},
    {"attention", guarded<withoutResult<attention>>},
    {"map", guarded<withoutResult<map>>},
    {"reduce", guarded<withoutResult<reduce>>},
    {"fitGrid", guarded<withoutResult<fitGrid>>},
    {"roundToGrid", guarded<withoutResult<roundToGrid>>},
    {"writeCodes", guarded<withoutResult<writeCodes>>},
    {"packCodes", guarded<withoutResult<packCodes>>},
    {"snap", guarded<withoutResult<snap>>},
    {"roundFp4", guarded<withoutResult<roundFp4>>},
    {"doubleProduct", guarded<withoutResult<doubleProduct>>},
    {"reflect", guarded<withoutResult<reflect>>},
    {"gather", guarded<withoutResult<gather>>},
    {"quantile", guarded<withoutResult<quantile>>},
    {"normedSums", guarded<withoutResult<normedSums>>},
    {"log2Planes", guarded<log2Planes>},
    {"weightGradient", guarded<withoutResult<weightGradient>>},
    {"stageGradient", guarded<withoutResult<stageGradient>>},
    {"attentionGradient", guarded<withoutResult<attentionGradient>>},
    {"roundValues", guarded<withoutResult<roundValues>>},
    {"adam", guarded<withoutResult<adam>>},
};

}  // namespace
}  // namespace diffquant

NAPI_MODULE_INIT() {
  using diffquant::Runtime;
  auto* runtime = new Runtime;
  runtime->kernels = &diffquant::kScalarKernels;
  napi_set_instance_data(
      env, runtime, [](napi_env, void* data, void*) { delete static_cast<Runtime*>(data); }, nullptr);
  for (const auto& [name, callback] : diffquant::kExports) {
    napi_value function = nullptr;
    napi_create_function(env, name, NAPI_AUTO_LENGTH, callback, runtime, &function);
    napi_set_named_property(env, exports, name, function);
  }
  return exports;
}
