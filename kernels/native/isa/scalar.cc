// The reference, in plain C++. Every other instruction set defines the same operations and must give the same bits.
#include <cmath>
#include <cstring>

#define DIFFQUANT_COMPACT 1
#include "../vector/inlining.h"

namespace diffquant {
namespace {

struct Isa {
  using F = float;
  using I = uint32_t;  // one 32-bit integer, or four bytes
  static constexpr int kWidth = 1;
  static constexpr int kTilePanels = 1;       // 16-column panels whose six rows of sums fit the registers
  static constexpr bool kExactDot = true;     // whether `dot` is right on all bytes
  static constexpr int kInputCodeOffset = 0;  // added to activation codes, for a `dot` that wants them signed

  static F load(const float* from) { return *from; }
  static F loadFirst(const float* from, Size count) { return count > 0 ? *from : 0; }
  static void store(float* to, F value) { *to = value; }
  static void storeFirst(float* to, F value, Size count) {
    if (count > 0) *to = value;
  }
  static F splat(float value) { return value; }
  static F add(F a, F b) { return a + b; }
  static F sub(F a, F b) { return a - b; }
  static F mul(F a, F b) { return a * b; }
  static F div(F a, F b) { return a / b; }
  static F fma(F a, F b, F c) { return std::fmaf(a, b, c); }
  static F sqrt(F a) { return std::sqrt(a); }
  // A NaN in `b` comes through.
  static F min(F a, F b) { return a < b ? a : b; }
  static F max(F a, F b) { return a > b ? a : b; }
  static F selectLess(F a, F b, F then, F otherwise) { return a < b ? then : otherwise; }
  // Exchanges lanes whose indices differ by kDistance, which is below kWidth.
  template <int kDistance>
  static F swapLanes(F value);
  static void transpose(const float* from, Size, float* to, Size) { *to = *from; }

  static I toBits(F value) { return loadInts(&value); }
  static F fromBits(I bits) {
    F value;
    std::memcpy(&value, &bits, sizeof value);
    return value;
  }
  static F toFloat(I value) { return static_cast<float>(static_cast<int32_t>(value)); }
  static I loadInts(const void* from) {
    I value;
    std::memcpy(&value, from, sizeof value);
    return value;
  }
  static I widenBytes(const int8_t* from) { return static_cast<I>(*from); }
  static void storeInts(void* to, I value) { std::memcpy(to, &value, sizeof value); }
  static void storeLowBytes(uint8_t* to, I value) { *to = static_cast<uint8_t>(value); }
  static I splatInt(int32_t value) { return static_cast<I>(value); }
  static I addInts(I a, I b) { return a + b; }
  static I mulInts(I a, I b) { return a * b; }
  template <int kBits>
  static I shiftLeft(I value) {
    return value << kBits;
  }
  static I andInts(I a, I b) { return a & b; }
  static I xorInts(I a, I b) { return a ^ b; }

  static I dot(I sum, I inputs, I weights) {
    for (int bit = 0; bit < 32; bit += 8) {
      sum += static_cast<uint8_t>(inputs >> bit) * static_cast<int8_t>(weights >> bit);
    }
    return sum;
  }
  // Register `part` of the 16 columns in a 32-byte unit, one nibble to a byte.
  static I loadNibbles(const uint8_t* unit, int part) {
    return loadInts(unit + part % 8 * kQuad) >> (part / 8 * 4) & 0x0f0f0f0f;
  }
  // (nibble - 8) * multiplier, in each byte.
  static I scaleNibbles(I nibbles, I multiplier) {
    I bytes = 0;
    for (int bit = 0; bit < 32; bit += 8) bytes |= (((nibbles >> bit & 15) - 8) * multiplier & 255) << bit;
    return bytes;
  }
};

}  // namespace
}  // namespace diffquant

#include "../vector/table.h"

const diffquant::KernelTable diffquant::kScalarKernels = kernelTable("scalar");
