#include "dispatch.h"

#if defined(__x86_64__)
#include <cpuid.h>
#elif defined(_M_X64)
#include <intrin.h>
#elif defined(__aarch64__) && defined(__linux__)
#include <asm/hwcap.h>
#include <sys/auxv.h>
#endif

namespace diffquant {

#if defined(__x86_64__) || defined(_M_X64)
namespace {

struct Registers {
  unsigned eax, ebx, ecx, edx;
};

#if defined(_M_X64)
Registers cpuid(unsigned leaf, unsigned subleaf) {
  Registers out{};
  __cpuidex(reinterpret_cast<int*>(&out), leaf, subleaf);
  return out;
}
unsigned savedRegisterState() { return static_cast<unsigned>(_xgetbv(0)); }
#else
Registers cpuid(unsigned leaf, unsigned subleaf) {
  Registers out{};
  __cpuid_count(leaf, subleaf, out.eax, out.ebx, out.ecx, out.edx);
  return out;
}
unsigned savedRegisterState() {
  unsigned low, high;
  __asm__ volatile("xgetbv" : "=a"(low), "=d"(high) : "c"(0));
  return low;
}
#endif

bool hasAll(unsigned value, unsigned mask) { return (value & mask) == mask; }

}  // namespace

std::vector<const KernelTable*> supportedKernels() {
  constexpr unsigned kFma = 1u << 12, kOsSave = 1u << 27, kAvx = 1u << 28, kAvx2 = 1u << 5, kAvxVnni = 1u << 4;
  constexpr unsigned kAvx512Core = 1u << 16 | 1u << 17 | 1u << 30 | 1u << 31;  // F, DQ, BW, VL
  constexpr unsigned kAvx512Vnni = 1u << 11, kYmmState = 0x06, kZmmState = 0xe6;

  std::vector<const KernelTable*> tables{&kScalarKernels};
  if (cpuid(0, 0).eax < 7 || !hasAll(cpuid(1, 0).ecx, kFma | kOsSave | kAvx)) return tables;
  const Registers features = cpuid(7, 0);
  if (!hasAll(savedRegisterState(), kYmmState) || !hasAll(features.ebx, kAvx2)) return tables;
  tables.push_back(&kAvx2Kernels);
  if (features.eax >= 1 && hasAll(cpuid(7, 1).eax, kAvxVnni)) tables.push_back(&kAvxVnniKernels);
  if (hasAll(savedRegisterState(), kZmmState) && hasAll(features.ebx, kAvx512Core) &&
      hasAll(features.ecx, kAvx512Vnni)) {
    tables.push_back(&kAvx512VnniKernels);
  }
  return tables;
}

#elif defined(__aarch64__) && defined(__linux__)

std::vector<const KernelTable*> supportedKernels() {
  if (getauxval(AT_HWCAP) & HWCAP_ASIMDDP) return {&kScalarKernels, &kNeonKernels};
  return {&kScalarKernels};
}

#elif defined(__aarch64__) && defined(__APPLE__)

// Every Apple silicon Mac has the dot-product instructions.
std::vector<const KernelTable*> supportedKernels() { return {&kScalarKernels, &kNeonKernels}; }

#else

std::vector<const KernelTable*> supportedKernels() { return {&kScalarKernels}; }

#endif

}  // namespace diffquant
