// AArch64 NEON with the dot-product extension. scalar.cc says what each operation means.
#include <arm_neon.h>

#include <cstring>

#include "../vector/inlining.h"

namespace diffquant {
namespace {

struct Isa {
  using F = float32x4_t;
  using I = int32x4_t;
  static constexpr int kWidth = 4;
  static constexpr int kTilePanels = 1;
  static constexpr bool kExactDot = true;
  static constexpr int kInputCodeOffset = -128;

  static F load(const float* from) { return vld1q_f32(from); }
  static F loadFirst(const float* from, Size count) {
    float lanes[kWidth] = {};
    for (Size lane = 0; lane < smaller(count, kWidth); ++lane) lanes[lane] = from[lane];
    return load(lanes);
  }
  static void store(float* to, F value) { vst1q_f32(to, value); }
  static void storeFirst(float* to, F value, Size count) {
    float lanes[kWidth];
    store(lanes, value);
    for (Size lane = 0; lane < smaller(count, kWidth); ++lane) to[lane] = lanes[lane];
  }
  static F splat(float value) { return vdupq_n_f32(value); }
  static F add(F a, F b) { return vaddq_f32(a, b); }
  static F sub(F a, F b) { return vsubq_f32(a, b); }
  static F mul(F a, F b) { return vmulq_f32(a, b); }
  static F div(F a, F b) { return vdivq_f32(a, b); }
  static F fma(F a, F b, F c) { return vfmaq_f32(c, a, b); }
  static F sqrt(F a) { return vsqrtq_f32(a); }
  static F min(F a, F b) { return vminq_f32(a, b); }
  static F max(F a, F b) { return vmaxq_f32(a, b); }
  static F selectLess(F a, F b, F then, F otherwise) { return vbslq_f32(vcltq_f32(a, b), then, otherwise); }
  template <int kDistance>
  static F swapLanes(F value) {
    return kDistance == 2 ? vextq_f32(value, value, 2) : vrev64q_f32(value);
  }
  static void transpose(const float* from, Size fromStride, float* to, Size toStride) {
    const float32x4x2_t even = vzipq_f32(load(from), load(from + 2 * fromStride));
    const float32x4x2_t odd = vzipq_f32(load(from + fromStride), load(from + 3 * fromStride));
    for (int half = 0; half < 2; ++half) {
      store(to + 2 * half * toStride, vzip1q_f32(even.val[half], odd.val[half]));
      store(to + (2 * half + 1) * toStride, vzip2q_f32(even.val[half], odd.val[half]));
    }
  }

  static int8x16_t asBytes(I value) { return vreinterpretq_s8_s32(value); }
  static I toBits(F value) { return vreinterpretq_s32_f32(value); }
  static F fromBits(I bits) { return vreinterpretq_f32_s32(bits); }
  static F toFloat(I value) { return vcvtq_f32_s32(value); }
  static I loadInts(const void* from) { return vreinterpretq_s32_s8(vld1q_s8(static_cast<const int8_t*>(from))); }
  static I widenBytes(const int8_t* from) {
    const int32_t lanes[kWidth] = {from[0], from[1], from[2], from[3]};
    return vld1q_s32(lanes);
  }
  static void storeInts(void* to, I value) { vst1q_s8(static_cast<int8_t*>(to), asBytes(value)); }
  static void storeLowBytes(uint8_t* to, I value) {
    const int8x16_t gathered = vqtbl1q_s8(asBytes(value), vreinterpretq_u8_s32(splatInt(0x0c080400)));
    const int32_t bytes = vgetq_lane_s32(vreinterpretq_s32_s8(gathered), 0);
    std::memcpy(to, &bytes, sizeof bytes);
  }
  static I splatInt(int32_t value) { return vdupq_n_s32(value); }
  static I addInts(I a, I b) { return vaddq_s32(a, b); }
  static I mulInts(I a, I b) { return vmulq_s32(a, b); }
  template <int kBits>
  static I shiftLeft(I value) {
    return vshlq_n_s32(value, kBits);
  }
  static I andInts(I a, I b) { return vandq_s32(a, b); }
  static I xorInts(I a, I b) { return veorq_s32(a, b); }

  static I dot(I sum, I inputs, I weights) { return vdotq_s32(sum, asBytes(inputs), asBytes(weights)); }
  static I loadNibbles(const uint8_t* unit, int part) {
    const uint8x16_t bytes = vld1q_u8(unit + part % 2 * 16);
    return vreinterpretq_s32_u8(part < 2 ? vandq_u8(bytes, vdupq_n_u8(15)) : vshrq_n_u8(bytes, 4));
  }
  static I scaleNibbles(I nibbles, I multiplier) {
    const I repeated = mulInts(vandq_s32(multiplier, splatInt(255)), splatInt(0x01010101));
    return vreinterpretq_s32_s8(vmulq_s8(vsubq_s8(asBytes(nibbles), vdupq_n_s8(8)), asBytes(repeated)));
  }
};

}  // namespace
}  // namespace diffquant

#include "../vector/table.h"

const diffquant::KernelTable diffquant::kNeonKernels = kernelTable("neon");
