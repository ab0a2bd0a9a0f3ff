#include "ymm.h"

namespace diffquant {
namespace {

struct Isa : Ymm {
  static constexpr bool kExactDot = true;

  static I dot(I sum, I inputs, I weights) { return _mm256_dpbusd_avx_epi32(sum, inputs, weights); }
};

}  // namespace
}  // namespace diffquant

#include "../vector/table.h"

const diffquant::KernelTable diffquant::kAvxVnniKernels = kernelTable("avx-vnni");
