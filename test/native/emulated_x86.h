// AVX-VNNI and AVX-512 on AVX2, through SIMDe, with the few instructions that its version 0.7 lacks.
#pragma once

#define SIMDE_ENABLE_NATIVE_ALIASES
#include <simde/x86/avx512.h>

#include <cstdint>
#include <cstring>

template <class Result, class Lane, class Source, class Vector>
Result convertLanes(Vector vector) {
  Source from[16];
  Lane to[16];
  Result result;
  std::memcpy(from, &vector, sizeof from);
  for (int lane = 0; lane < 16; ++lane) to[lane] = static_cast<Lane>(from[lane]);
  std::memcpy(&result, to, sizeof to);
  return result;
}

inline void copyMasked(void* to, const void* from, unsigned mask) {
  for (int lane = 0; lane < 16; ++lane) {
    if (mask >> lane & 1) std::memcpy(static_cast<float*>(to) + lane, static_cast<const float*>(from) + lane, 4);
  }
}

inline simde__m512 loadMasked(unsigned mask, const float* from) {
  float lanes[16] = {};
  copyMasked(lanes, from, mask);
  return simde_mm512_loadu_ps(lanes);
}

inline void storeMasked(float* to, unsigned mask, simde__m512 value) { copyMasked(to, &value, mask); }

inline simde__m512 shuffleQuarters(simde__m512 a, simde__m512 b, int order) {
  float sources[2][16], lanes[16];
  simde_mm512_storeu_ps(sources[0], a);
  simde_mm512_storeu_ps(sources[1], b);
  for (int lane = 0; lane < 16; ++lane) lanes[lane] = sources[lane / 8][(order >> (lane / 4 * 2) & 3) * 4 + lane % 4];
  return simde_mm512_loadu_ps(lanes);
}

#define _mm256_dpbusd_avx_epi32 simde_mm256_dpbusd_epi32
#define _mm512_cvtepi32_epi8 convertLanes<simde__m128i, int8_t, int32_t>
#define _mm512_cvtepi32_ps convertLanes<simde__m512, float, int32_t>
#define _mm512_cvtepi8_epi32 convertLanes<simde__m512i, int32_t, int8_t>
#define _mm512_mask_storeu_ps storeMasked
#define _mm512_maskz_loadu_ps loadMasked
#define _mm512_shuffle_f32x4 shuffleQuarters
