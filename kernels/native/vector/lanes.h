// Sixteen floats or integers, in as many registers as the including file's `Isa` needs.
#pragma once

#include <cstring>

#include "inlining.h"

namespace diffquant {
namespace {

// Far enough along a stream to cover the latency of main memory.
constexpr Size kFetchAheadBytes = 4096;
constexpr int kParts = kLanes / Isa::kWidth;

struct Floats {
  Isa::F part[kParts];
};

struct Ints {
  Isa::I part[kParts];
};

#define EACH_PART(Type, expression)                                    \
  Type result;                                                         \
  UNROLL for (int p = 0; p < kParts; ++p) result.part[p] = expression; \
  return result

INLINE Floats splat(float value) { EACH_PART(Floats, Isa::splat(value)); }
INLINE Floats load(const float* from) { EACH_PART(Floats, Isa::load(from + p * Isa::kWidth)); }
INLINE Floats loadFirst(const float* from, Size count) {
  EACH_PART(Floats, Isa::loadFirst(from + p * Isa::kWidth, count - p * Isa::kWidth));
}
// Lanes past `count` read as zero and touch no memory.
INLINE Floats load(const float* from, Size count) { return count >= kLanes ? load(from) : loadFirst(from, count); }
INLINE void store(float* to, Floats value) {
  UNROLL for (int p = 0; p < kParts; ++p) Isa::store(to + p * Isa::kWidth, value.part[p]);
}
INLINE void store(float* to, Floats value, Size count) {
  if (count >= kLanes) return store(to, value);
  UNROLL for (int p = 0; p < kParts; ++p) Isa::storeFirst(to + p * Isa::kWidth, value.part[p], count - p * Isa::kWidth);
}

INLINE Floats operator+(Floats a, Floats b) { EACH_PART(Floats, Isa::add(a.part[p], b.part[p])); }
INLINE Floats operator-(Floats a, Floats b) { EACH_PART(Floats, Isa::sub(a.part[p], b.part[p])); }
INLINE Floats operator*(Floats a, Floats b) { EACH_PART(Floats, Isa::mul(a.part[p], b.part[p])); }
INLINE Floats operator/(Floats a, Floats b) { EACH_PART(Floats, Isa::div(a.part[p], b.part[p])); }
INLINE Floats operator-(Floats a) { return splat(0) - a; }
INLINE Floats fma(Floats a, Floats b, Floats c) { EACH_PART(Floats, Isa::fma(a.part[p], b.part[p], c.part[p])); }
INLINE Floats sqrt(Floats a) { EACH_PART(Floats, Isa::sqrt(a.part[p])); }
// Pass the data second: a NaN there comes through on every instruction set, and so gets reported.
INLINE Floats min(Floats bound, Floats x) { EACH_PART(Floats, Isa::min(bound.part[p], x.part[p])); }
INLINE Floats max(Floats bound, Floats x) { EACH_PART(Floats, Isa::max(bound.part[p], x.part[p])); }
INLINE Floats clamp(Floats x, Floats low, Floats high) { return min(high, max(low, x)); }
INLINE Floats selectLess(Floats a, Floats b, Floats then, Floats otherwise) {
  EACH_PART(Floats, Isa::selectLess(a.part[p], b.part[p], then.part[p], otherwise.part[p]));
}

INLINE Ints splatInt(int32_t value) { EACH_PART(Ints, Isa::splatInt(value)); }
INLINE Ints splatQuad(const void* from) {
  int32_t quad;
  std::memcpy(&quad, from, sizeof quad);
  return splatInt(quad);
}
INLINE Ints loadInts(const void* from) {
  EACH_PART(Ints, Isa::loadInts(static_cast<const int32_t*>(from) + p * Isa::kWidth));
}
INLINE Ints widenBytes(const int8_t* from) { EACH_PART(Ints, Isa::widenBytes(from + p * Isa::kWidth)); }
INLINE void storeInts(void* to, Ints value) {
  UNROLL for (int p = 0; p < kParts; ++p) Isa::storeInts(static_cast<int32_t*>(to) + p * Isa::kWidth, value.part[p]);
}
INLINE void storeLowBytes(uint8_t* to, Ints value) {
  UNROLL for (int p = 0; p < kParts; ++p) Isa::storeLowBytes(to + p * Isa::kWidth, value.part[p]);
}
INLINE Ints operator+(Ints a, Ints b) { EACH_PART(Ints, Isa::addInts(a.part[p], b.part[p])); }
INLINE Ints operator*(Ints a, Ints b) { EACH_PART(Ints, Isa::mulInts(a.part[p], b.part[p])); }
INLINE Floats toFloats(Ints value) { EACH_PART(Floats, Isa::toFloat(value.part[p])); }
INLINE Ints toBits(Floats value) { EACH_PART(Ints, Isa::toBits(value.part[p])); }
INLINE Floats fromBits(Ints bits) { EACH_PART(Floats, Isa::fromBits(bits.part[p])); }
template <int kBits>
INLINE Ints shiftLeft(Ints value) {
  EACH_PART(Ints, Isa::shiftLeft<kBits>(value.part[p]));
}
INLINE Ints operator&(Ints a, Ints b) { EACH_PART(Ints, Isa::andInts(a.part[p], b.part[p])); }
INLINE Ints operator^(Ints a, Ints b) { EACH_PART(Ints, Isa::xorInts(a.part[p], b.part[p])); }
INLINE Ints pinned(Ints value) {
  UNROLL for (int p = 0; p < kParts; ++p) PIN(value.part[p]);
  return value;
}
INLINE Ints dot(Ints sum, Ints inputs, Ints weights) {
  EACH_PART(Ints, Isa::dot(sum.part[p], inputs.part[p], weights.part[p]));
}
INLINE Ints expandNibbles(const uint8_t* unit, Ints multipliers) {
  EACH_PART(Ints, Isa::scaleNibbles(Isa::loadNibbles(unit, p), multipliers.part[p]));
}

// Adding this rounds a float below 2^22 to the nearest integer, ties to even, and leaves that integer in the low bits.
constexpr float kRounder = 12582912.0f;
INLINE Floats round(Floats x) { return (x + splat(kRounder)) - splat(kRounder); }

// `value` in the first `count` lanes, `filler` in the rest.
INLINE Floats firstLanesOr(Floats value, Size count, Floats filler) {
  static constexpr float kIndices[kLanes] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
  return selectLess(load(kIndices), splat(static_cast<float>(count)), value, filler);
}

using Combine = Isa::F (*)(Isa::F, Isa::F);

template <Combine combine, int kDistance>
INLINE Isa::F foldRegister(Isa::F value) {
  if constexpr (kDistance == 0) {
    return value;
  } else {
    return foldRegister<combine, kDistance / 2>(combine(value, Isa::swapLanes<kDistance>(value)));
  }
}

// Combines lanes 8, 4, 2 and then 1 apart, and leaves the result in all of them.
template <Combine combine>
INLINE Floats fold(Floats value) {
  UNROLL for (int half = kParts / 2; half > 0; half /= 2) {
    UNROLL for (int p = 0; p < half; ++p) value.part[p] = combine(value.part[p], value.part[p + half]);
  }
  const Isa::F total = foldRegister<combine, Isa::kWidth / 2>(value.part[0]);
  EACH_PART(Floats, total);
}

INLINE float firstLane(Floats value) {
  float lanes[Isa::kWidth];
  Isa::store(lanes, value.part[0]);
  return lanes[0];
}

// Calls body(offset, lanes) along a row, with a constant 16 for all but a ragged end.
template <class Body>
INLINE void forLanes(Size length, const Body& body) {
  Size offset = 0;
  for (; offset + kLanes <= length; offset += kLanes) body(offset, kLanes);
  if (offset < length) body(offset, length - offset);
}

inline void transpose(const float* from, Size fromStride, float* to, Size toStride, Size rows, Size columns) {
  constexpr Size kWidth = Isa::kWidth;
  for (Size row = 0; row < rows; row += kWidth) {
    for (Size column = 0; column < columns; column += kWidth) {
      const float* source = from + row * fromStride + column;
      float* target = to + column * toStride + row;
      const Size height = smaller(kWidth, rows - row), width = smaller(kWidth, columns - column);
      if (height == kWidth && width == kWidth) {
        Isa::transpose(source, fromStride, target, toStride);
        continue;
      }
      float tile[kWidth * kWidth], turned[kWidth * kWidth];
      for (Size r = 0; r < kWidth; ++r) {
        Isa::store(tile + r * kWidth, r < height ? Isa::loadFirst(source + r * fromStride, width) : Isa::splat(0));
      }
      Isa::transpose(tile, kWidth, turned, kWidth);
      for (Size c = 0; c < width; ++c) Isa::storeFirst(target + c * toStride, Isa::load(turned + c * kWidth), height);
    }
  }
}

template <int kValue>
struct Constant {
  static constexpr int value = kValue;
};

// Turns a run-time value in kFirst..kLast into a compile-time one.
template <int kFirst, int kLast, class Body>
INLINE void withConstant(Size value, const Body& body) {
  if constexpr (kFirst < kLast) {
    if (value > kFirst) return withConstant<kFirst + 1, kLast>(value, body);
  }
  body(Constant<kFirst>{});
}

}  // namespace
}  // namespace diffquant
