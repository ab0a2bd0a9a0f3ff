// How integer attention rounds, and how its codes lie in 32-bit words.
#pragma once

#include "attention_scores.h"

namespace diffquant {
namespace {

// A word holds four bytes where their products can be summed exactly, and otherwise two 16-bit codes.
constexpr int kCodesPerWord = Isa::kExactDot ? 4 : 2;
constexpr int kCodeBits = 32 / kCodesPerWord;
// What makes a signed code one that `dotWords` takes as its first operand.
constexpr int kFirstOperandOffset = Isa::kExactDot ? 128 + Isa::kInputCodeOffset : 0;

template <class X = Isa>
INLINE Ints dotWords(Ints sum, Ints first, Ints second) {
  if constexpr (X::kExactDot) {
    return pinned(dot(sum, first, second));
  } else {
    UNROLL for (int p = 0; p < kParts; ++p) first.part[p] = X::mulShortPairs(first.part[p], second.part[p]);
    return pinned(sum + first);
  }
}

// `codeAt(i)` gives the bits of the i-th code. Those above its width must be zero, or cancel out.
template <int kIndex = 0, class CodeAt>
INLINE Ints joinCodes(const CodeAt& codeAt) {
  const Ints shifted = shiftLeft<kIndex * kCodeBits>(codeAt(kIndex));
  if constexpr (kIndex + 1 == kCodesPerWord) {
    return shifted;
  } else {
    return shifted ^ joinCodes<kIndex + 1>(codeAt);
  }
}

// Rounds `valueAt(i)`, which is within ±127, and adds `offset`.
template <class ValueAt>
INLINE Ints roundIntoWords(int offset, const ValueAt& valueAt) {
  return joinCodes([&](int index) LAMBDA_INLINE {
    return toBits(valueAt(index) + splat(kRounder + static_cast<float>(offset))) & splatInt((1 << kCodeBits) - 1);
  });
}

// The step that takes the largest magnitude to 127.
INLINE Floats stepFor(Floats largest) { return max(splat(1e-30f), largest * splat(1.0f / 127)); }

// Sixteen tokens, each with a step of its own.
struct RoundedTokens {
  Floats step, codeSum;
  Floats poison;  // 0, or NaN for a token that is not finite
};

// Takes [size, padded with zeros to whole words][16 tokens] to [word][16 tokens].
inline RoundedTokens roundTokens(const float* values, Size size, int offset, int32_t* words) {
  Floats largest = splat(0), poison = splat(0), codeSum = splat(0);
  for (Size d = 0; d < size; ++d) {
    const Floats value = load(values + d * kLanes);
    largest = max(largest, max(-value, value));
    poison = fma(value, splat(0), poison);
  }
  const Floats step = stepFor(largest), inverse = splat(1) / step;
  for (Size d = 0; d < size; d += kCodesPerWord, words += kLanes) {
    storeInts(words, roundIntoWords(offset, [&](int index) LAMBDA_INLINE {
                const Floats code = round(load(values + (d + index) * kLanes) * inverse);
                codeSum = codeSum + code;
                return code;
              }));
  }
  return {step, codeSum, poison};
}

// A softmax weight is 254 * 2^(slope * distance) for a distance of at most 0, within 0.35%, and then rounded. Adding
// 639 leaves the exponent's whole part and its fraction side by side in a float's low bits, so one shift makes 2^whole
// * (1 + fraction) of them, which a parabola then corrects.
INLINE Ints softmaxWeightBits(Floats distance, Floats slope) {
  const Ints linear = shiftLeft<9>(toBits(max(splat(609), fma(distance, slope, splat(639)))));
  const Floats mantissa = fromBits((linear & splatInt(0x007fffff)) ^ splatInt(0x3f800000));
  const Floats correction = fma(fma(splat(59.360892f), mantissa, splat(-176.33409f)), mantissa, splat(370.09906f));
  return toBits(fma(fromBits(linear), correction, splat(8388608.0f)));
}

// The weights of consecutive keys, as a first operand of `dotWords`.
INLINE Ints softmaxWeightWords(const float* scores, Floats peak, Floats slope) {
  // Only the first weight keeps the exponent of 2^23: the others' are shifted out.
  constexpr uint32_t kExcess = 0x4b000000u ^ (Isa::kInputCodeOffset ? 0x80808080u : 0);
  const auto weightAt = [&](int key) LAMBDA_INLINE {
    return softmaxWeightBits(load(scores + key * kBlockColumns) - peak, slope);
  };
  return joinCodes(weightAt) ^ splatInt(static_cast<int32_t>(kExcess));
}

}  // namespace
}  // namespace diffquant
