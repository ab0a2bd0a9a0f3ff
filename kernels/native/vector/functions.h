// Exponentials and activations, from correctly rounded operations only.
#pragma once

#include "lanes.h"

namespace diffquant {
namespace {

constexpr float kLog2e = 1.44269504f;

// 2^x to 2 parts in 10^7, for x within ±115. The limit keeps results clear of denormals, which are slow.
INLINE Floats exp2Unclamped(Floats x) {
  const Floats shifted = x + splat(kRounder + 127);
  const Floats fraction = x - (shifted - splat(kRounder + 127));
  Floats power = fma(splat(1.3264727e-3f), fraction, splat(9.6715126e-3f));
  power = fma(power, fraction, splat(5.5507337e-2f));
  power = fma(power, fraction, splat(2.4022242e-1f));
  power = fma(power, fraction, splat(6.9314698e-1f));
  return fma(power, fraction, splat(1)) * fromBits(shiftLeft<23>(toBits(shifted)));
}
INLINE Floats exp2OfNegative(Floats x) { return exp2Unclamped(max(splat(-115), x)); }
INLINE Floats exp2(Floats x) { return exp2Unclamped(clamp(x, splat(-115), splat(115))); }

// numerator / (1 + 2^exponent)
INLINE Floats logistic(Floats numerator, Floats exponent) { return numerator / (splat(1) + exp2(exponent)); }
INLINE Floats sigmoid(Floats x) { return logistic(splat(1), x * splat(-kLog2e)); }
INLINE Floats tanh(Floats x) { return splat(1) - logistic(splat(2), x * splat(2 * kLog2e)); }

// Abramowitz and Stegun, formula 7.1.26.
INLINE Floats erf(Floats x) {
  const Floats t = splat(1) / fma(max(-x, x), splat(0.3275911f), splat(1));
  Floats series = fma(splat(1.061405429f), t, splat(-1.453152027f));
  series = fma(series, t, splat(1.421413741f));
  series = fma(series, t, splat(-0.284496736f));
  series = fma(series, t, splat(0.254829592f));
  const Floats magnitude = splat(1) - series * t * exp2OfNegative(x * x * splat(-kLog2e));
  return selectLess(x, splat(0), -magnitude, magnitude);
}

template <int kIndex>
INLINE Floats activate(Floats x, Constant<kIndex>) {
  constexpr auto kKind = static_cast<Activation>(kIndex);
  constexpr float kGeluSlope = -2 * 0.7978845608f * kLog2e;
  if constexpr (kKind == Activation::relu) return max(splat(0), x);
  if constexpr (kKind == Activation::silu) return logistic(x, x * splat(-kLog2e));
  if constexpr (kKind == Activation::gelu) return x * fma(erf(x * splat(0.70710678f)), splat(0.5f), splat(0.5f));
  if constexpr (kKind == Activation::geluTanh) {
    return logistic(x, x * fma(x * x, splat(0.044715f * kGeluSlope), splat(kGeluSlope)));
  }
  if constexpr (kKind == Activation::quickGelu) return logistic(x, x * splat(-1.702f * kLog2e));
  return x;
}

// The derivative of x * sigmoid(z), given that of z.
INLINE Floats gatedSlope(Floats x, Floats z, Floats zSlope) {
  const Floats gate = sigmoid(clamp(z, splat(-30), splat(30)));
  return fma(gate * (splat(1) - gate), x * zSlope, gate);
}

template <int kIndex>
INLINE Floats slope(Floats x, Constant<kIndex>) {
  constexpr auto kKind = static_cast<Activation>(kIndex);
  if constexpr (kKind == Activation::relu) return selectLess(splat(0), x, splat(1), splat(0));
  if constexpr (kKind == Activation::silu) return gatedSlope(x, x, splat(1));
  if constexpr (kKind == Activation::gelu) {
    const Floats density = splat(0.39894228f) * exp2OfNegative(max(splat(-50), x * x * splat(-kLog2e / 2)));
    return fma(x, density, fma(erf(x * splat(0.70710678f)), splat(0.5f), splat(0.5f)));
  }
  if constexpr (kKind == Activation::geluTanh) {
    const Floats linear = splat(2 * 0.7978845608f), cubic = x * x * splat(2 * 0.7978845608f * 0.044715f);
    return gatedSlope(x, x * (linear + cubic), fma(cubic, splat(3), linear));
  }
  if constexpr (kKind == Activation::quickGelu) return gatedSlope(x, x * splat(1.702f), splat(1.702f));
  return splat(1);
}

// Where an activation dips lowest. Each falls until there and rises after, so an interval's image needs three points.
constexpr float troughOf(Activation activation) {
  switch (activation) {
    case Activation::silu:
      return -1.2784645f;
    case Activation::gelu:
      return -0.7517915f;
    case Activation::geluTanh:
      return -0.7524614f;
    case Activation::quickGelu:
      return -1.2784645f / 1.702f;
    default:
      return 0;
  }
}

template <class Body>
INLINE void withActivation(Activation activation, const Body& body) {
  withConstant<0, static_cast<int>(Activation::count) - 1>(static_cast<int>(activation), body);
}

}  // namespace
}  // namespace diffquant
