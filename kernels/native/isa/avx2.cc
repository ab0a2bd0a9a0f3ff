// AVX2 with FMA. Its byte product saturates at 16 bits, so vector/integer_product.h picks a route that cannot.
#include "ymm.h"

namespace diffquant {
namespace {

struct Isa : Ymm {
  static constexpr bool kExactDot = false;

  static I mulBytePairs(I inputs, I weights) { return _mm256_maddubs_epi16(inputs, weights); }
  static I mulShortPairs(I a, I b) { return _mm256_madd_epi16(a, b); }
  static I addShorts(I a, I b) { return _mm256_add_epi16(a, b); }
  static I dot(I sum, I inputs, I weights) {
    return addInts(sum, mulShortPairs(mulBytePairs(inputs, weights), _mm256_set1_epi16(1)));
  }
  static I evenUnsigned(I bytes) { return _mm256_and_si256(bytes, _mm256_set1_epi16(255)); }
  static I oddUnsigned(I bytes) { return _mm256_srli_epi16(bytes, 8); }
  static I evenSigned(I bytes) { return oddSigned(_mm256_slli_epi16(bytes, 8)); }
  static I oddSigned(I bytes) { return _mm256_srai_epi16(bytes, 8); }
};

}  // namespace
}  // namespace diffquant

#include "../vector/table.h"

const diffquant::KernelTable diffquant::kAvx2Kernels = kernelTable("avx2");
