// What AVX2 and AVX-VNNI share. scalar.cc says what each operation means.
#pragma once

#include <immintrin.h>

#include "../vector/inlining.h"

namespace diffquant {
namespace {

struct Ymm {
  using F = __m256;
  using I = __m256i;
  static constexpr int kWidth = 8;
  static constexpr int kTilePanels = 1;
  static constexpr int kInputCodeOffset = 0;

  static I firstLanes(Size count) {
    return _mm256_cmpgt_epi32(splatInt(static_cast<int>(count)), _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7));
  }
  static F load(const float* from) { return _mm256_loadu_ps(from); }
  static F loadFirst(const float* from, Size count) { return _mm256_maskload_ps(from, firstLanes(count)); }
  static void store(float* to, F value) { _mm256_storeu_ps(to, value); }
  static void storeFirst(float* to, F value, Size count) { _mm256_maskstore_ps(to, firstLanes(count), value); }
  static F splat(float value) { return _mm256_set1_ps(value); }
  static F add(F a, F b) { return _mm256_add_ps(a, b); }
  static F sub(F a, F b) { return _mm256_sub_ps(a, b); }
  static F mul(F a, F b) { return _mm256_mul_ps(a, b); }
  static F div(F a, F b) { return _mm256_div_ps(a, b); }
  static F fma(F a, F b, F c) { return _mm256_fmadd_ps(a, b, c); }
  static F sqrt(F a) { return _mm256_sqrt_ps(a); }
  static F min(F a, F b) { return _mm256_min_ps(a, b); }
  static F max(F a, F b) { return _mm256_max_ps(a, b); }
  static F selectLess(F a, F b, F then, F otherwise) {
    return _mm256_blendv_ps(otherwise, then, _mm256_cmp_ps(a, b, _CMP_LT_OQ));
  }
  template <int kDistance>
  static F swapLanes(F value) {
    if constexpr (kDistance == 4) return _mm256_permute2f128_ps(value, value, 1);
    return _mm256_shuffle_ps(value, value, kDistance == 2 ? 0x4e : 0xb1);
  }
  static void transpose(const float* from, Size fromStride, float* to, Size toStride) {
    for (int half = 0; half < 8; half += 4) {
      F rows[4];
      for (int row = 0; row < 4; ++row) {
        const __m128 upper = _mm_loadu_ps(from + row * fromStride + half);
        const __m128 lower = _mm_loadu_ps(from + (row + 4) * fromStride + half);
        rows[row] = _mm256_insertf128_ps(_mm256_castps128_ps256(upper), lower, 1);
      }
      const F low01 = _mm256_unpacklo_ps(rows[0], rows[1]), high01 = _mm256_unpackhi_ps(rows[0], rows[1]);
      const F low23 = _mm256_unpacklo_ps(rows[2], rows[3]), high23 = _mm256_unpackhi_ps(rows[2], rows[3]);
      store(to + half * toStride, _mm256_shuffle_ps(low01, low23, 0x44));
      store(to + (half + 1) * toStride, _mm256_shuffle_ps(low01, low23, 0xee));
      store(to + (half + 2) * toStride, _mm256_shuffle_ps(high01, high23, 0x44));
      store(to + (half + 3) * toStride, _mm256_shuffle_ps(high01, high23, 0xee));
    }
  }

  static I toBits(F value) { return _mm256_castps_si256(value); }
  static F fromBits(I bits) { return _mm256_castsi256_ps(bits); }
  static F toFloat(I value) { return _mm256_cvtepi32_ps(value); }
  static I loadInts(const void* from) { return _mm256_loadu_si256(static_cast<const I*>(from)); }
  static I widenBytes(const int8_t* from) {
    return _mm256_cvtepi8_epi32(_mm_loadl_epi64(reinterpret_cast<const __m128i*>(from)));
  }
  static void storeInts(void* to, I value) { _mm256_storeu_si256(static_cast<I*>(to), value); }
  static void storeLowBytes(uint8_t* to, I value) {
    const I gathered = _mm256_shuffle_epi8(value, splatInt(0x0c080400));
    const __m128i bytes = _mm_unpacklo_epi32(_mm256_castsi256_si128(gathered), _mm256_extracti128_si256(gathered, 1));
    _mm_storel_epi64(reinterpret_cast<__m128i*>(to), bytes);
  }
  static I splatInt(int32_t value) { return _mm256_set1_epi32(value); }
  static I addInts(I a, I b) { return _mm256_add_epi32(a, b); }
  static I mulInts(I a, I b) { return _mm256_mullo_epi32(a, b); }
  template <int kBits>
  static I shiftLeft(I value) {
    return _mm256_slli_epi32(value, kBits);
  }
  static I andInts(I a, I b) { return _mm256_and_si256(a, b); }
  static I xorInts(I a, I b) { return _mm256_xor_si256(a, b); }

  static I loadNibbles(const uint8_t* unit, int part) {
    return _mm256_and_si256(part ? _mm256_srli_epi32(loadInts(unit), 4) : loadInts(unit), splatInt(0x0f0f0f0f));
  }
  static I repeatLowHalf(I value) { return _mm256_blend_epi16(value, _mm256_slli_epi32(value, 16), 0xaa); }
  // x86 has no byte multiply. With 128 added, each byte's result lies in 0..255, so one 16-bit product makes two.
  static I scaleNibbles(I nibbles, I multiplier) {
    const I factor = repeatLowHalf(multiplier), signs = _mm256_set1_epi8(-128);
    const I offset = _mm256_add_epi16(_mm256_mullo_epi16(factor, _mm256_set1_epi16(-0x0808)), signs);
    return _mm256_xor_si256(_mm256_add_epi16(_mm256_mullo_epi16(nibbles, factor), offset), signs);
  }
};

}  // namespace
}  // namespace diffquant
