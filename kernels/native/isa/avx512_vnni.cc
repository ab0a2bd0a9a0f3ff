// AVX-512 (F, DQ, BW, VL) with VNNI. scalar.cc says what each operation means.
#include <immintrin.h>

#include "../vector/inlining.h"

namespace diffquant {
namespace {

struct Isa {
  using F = __m512;
  using I = __m512i;
  static constexpr int kWidth = 16;
  static constexpr int kTilePanels = 4;
  static constexpr bool kExactDot = true;
  static constexpr int kInputCodeOffset = 0;

  static __mmask16 firstLanes(Size count) { return static_cast<__mmask16>((1u << count) - 1); }
  static F load(const float* from) { return _mm512_loadu_ps(from); }
  static F loadFirst(const float* from, Size count) { return _mm512_maskz_loadu_ps(firstLanes(count), from); }
  static void store(float* to, F value) { _mm512_storeu_ps(to, value); }
  static void storeFirst(float* to, F value, Size count) { _mm512_mask_storeu_ps(to, firstLanes(count), value); }
  static F splat(float value) { return _mm512_set1_ps(value); }
  static F add(F a, F b) { return _mm512_add_ps(a, b); }
  static F sub(F a, F b) { return _mm512_sub_ps(a, b); }
  static F mul(F a, F b) { return _mm512_mul_ps(a, b); }
  static F div(F a, F b) { return _mm512_div_ps(a, b); }
  static F fma(F a, F b, F c) { return _mm512_fmadd_ps(a, b, c); }
  static F sqrt(F a) { return _mm512_sqrt_ps(a); }
  static F min(F a, F b) { return _mm512_min_ps(a, b); }
  static F max(F a, F b) { return _mm512_max_ps(a, b); }
  static F selectLess(F a, F b, F then, F otherwise) {
    return _mm512_mask_blend_ps(_mm512_cmp_ps_mask(a, b, _CMP_LT_OQ), otherwise, then);
  }
  template <int kDistance>
  static F swapLanes(F value) {
    constexpr int kOrder = kDistance == 8 || kDistance == 2 ? 0x4e : 0xb1;
    if constexpr (kDistance >= 4) return _mm512_shuffle_f32x4(value, value, kOrder);
    return _mm512_shuffle_ps(value, value, kOrder);
  }
  // Four perfect shuffles of the rows transpose a 16 x 16 tile.
  static void transpose(const float* from, Size fromStride, float* to, Size toStride) {
    const I low = _mm512_setr_epi32(0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23);
    const I high = addInts(low, splatInt(8));
    F rows[16], next[16];
    UNROLL for (int row = 0; row < 16; ++row) rows[row] = load(from + row * fromStride);
    UNROLL for (int round = 0; round < 4; ++round) {
      UNROLL for (int row = 0; row < 16; ++row) {
        next[row] = _mm512_permutex2var_ps(rows[row / 2], row % 2 ? high : low, rows[row / 2 + 8]);
      }
      UNROLL for (int row = 0; row < 16; ++row) rows[row] = next[row];
    }
    UNROLL for (int row = 0; row < 16; ++row) store(to + row * toStride, rows[row]);
  }

  static I toBits(F value) { return _mm512_castps_si512(value); }
  static F fromBits(I bits) { return _mm512_castsi512_ps(bits); }
  static F toFloat(I value) { return _mm512_cvtepi32_ps(value); }
  static I loadInts(const void* from) { return _mm512_loadu_si512(from); }
  static I widenBytes(const int8_t* from) {
    return _mm512_cvtepi8_epi32(_mm_loadu_si128(reinterpret_cast<const __m128i*>(from)));
  }
  static void storeInts(void* to, I value) { _mm512_storeu_si512(to, value); }
  static void storeLowBytes(uint8_t* to, I value) {
    _mm_storeu_si128(reinterpret_cast<__m128i*>(to), _mm512_cvtepi32_epi8(value));
  }
  static I splatInt(int32_t value) { return _mm512_set1_epi32(value); }
  static I addInts(I a, I b) { return _mm512_add_epi32(a, b); }
  static I mulInts(I a, I b) { return _mm512_mullo_epi32(a, b); }
  template <int kBits>
  static I shiftLeft(I value) {
    return _mm512_slli_epi32(value, kBits);
  }
  static I andInts(I a, I b) { return _mm512_and_si512(a, b); }
  static I xorInts(I a, I b) { return _mm512_xor_si512(a, b); }

  static I dot(I sum, I inputs, I weights) { return _mm512_dpbusd_epi32(sum, inputs, weights); }
  static I loadNibbles(const uint8_t* unit, int) {
    const I twice = _mm512_broadcast_i64x4(_mm256_loadu_si256(reinterpret_cast<const __m256i*>(unit)));
    const I shifts = _mm512_setr_epi32(0, 0, 0, 0, 0, 0, 0, 0, 4, 4, 4, 4, 4, 4, 4, 4);
    return _mm512_and_si512(_mm512_srlv_epi32(twice, shifts), splatInt(0x0f0f0f0f));
  }
  // As in ymm.h.
  static I scaleNibbles(I nibbles, I multiplier) {
    const I factor = _mm512_mask_blend_epi16(0xaaaaaaaa, multiplier, _mm512_slli_epi32(multiplier, 16));
    const I signs = _mm512_set1_epi8(-128);
    const I offset = _mm512_add_epi16(_mm512_mullo_epi16(factor, _mm512_set1_epi16(-0x0808)), signs);
    return _mm512_xor_si512(_mm512_add_epi16(_mm512_mullo_epi16(nibbles, factor), offset), signs);
  }
};

}  // namespace
}  // namespace diffquant

#include "../vector/table.h"

const diffquant::KernelTable diffquant::kAvx512VnniKernels = kernelTable("avx512-vnni");
