// Strided element-wise operators and reductions.
#pragma once

#include <math.h>

#include "../workers.h"
#include "functions.h"

namespace diffquant {
namespace {

INLINE Floats loadStrided(const float* from, Size stride, Size lanes) {
  if (stride == 1) return load(from, lanes);
  if (stride == 0) return splat(*from);
  float gathered[kLanes] = {};
  for (Size lane = 0; lane < lanes; ++lane) gathered[lane] = from[lane * stride];
  return load(gathered);
}

INLINE void storeStrided(float* to, Size stride, Floats value, Size lanes) {
  if (stride == 1) return store(to, value, lanes);
  float scattered[kLanes];
  store(scattered, value);
  for (Size lane = 0; lane < lanes; ++lane) to[lane * stride] = scattered[lane];
}

// Unlike the activations' exponential, this one overflows and underflows as IEEE arithmetic does.
INLINE Floats exp(Floats x) {
  const Floats root = exp2(x * splat(kLog2e / 2));
  return root * root;
}

INLINE Floats zeroOrNan(Floats x) { return clamp(x, splat(0), splat(0)); }

// The larger or smaller of two, or NaN if either is.
INLINE Floats eitherMax(Floats a, Floats b) { return max(a, b) + zeroOrNan(a); }
INLINE Floats eitherMin(Floats a, Floats b) { return min(a, b) + zeroOrNan(a); }

template <MapOp kOp>
INLINE Floats apply(Floats a, Floats b) {
  if constexpr (kOp == MapOp::sigmoid) return sigmoid(a);
  if constexpr (kOp == MapOp::tanh) return tanh(a);
  if constexpr (kOp == MapOp::erf) return erf(a);
  if constexpr (kOp == MapOp::exp) return exp(a);
  if constexpr (kOp == MapOp::sqrt) return sqrt(a);
  if constexpr (kOp == MapOp::round) return selectLess(max(-a, a), splat(kRounder / 3), round(a), a);
  if constexpr (kOp == MapOp::less) return selectLess(a, b, splat(1), splat(0));
  if constexpr (kOp == MapOp::add) return a + b;
  if constexpr (kOp == MapOp::sub) return a - b;
  if constexpr (kOp == MapOp::mul) return a * b;
  if constexpr (kOp == MapOp::div) return a / b;
  if constexpr (kOp == MapOp::min) return eitherMin(a, b);
  return eitherMax(a, b);
}

// Handles the elements `first` to `end`, counted in the order of the job's axes.
template <class Function>
NOINLINE void mapRange(const Map& job, Size first, Size end, const Function& function) {
  constexpr int kLast = kMaxRank - 1;
  Size index[kMaxRank];
  for (Size axis = kLast, rest = first; axis >= 0; --axis) {
    index[axis] = rest % job.shape[axis];
    rest /= job.shape[axis];
  }
  const Size outStep = job.outStrides[kLast], aStep = job.aStrides[kLast], bStep = job.bStrides[kLast];
  while (first < end) {
    float* out = job.out;
    const float *a = job.a, *b = job.b;
    UNROLL for (int axis = 0; axis < kMaxRank; ++axis) {
      out += index[axis] * job.outStrides[axis];
      a += index[axis] * job.aStrides[axis];
      b += index[axis] * job.bStrides[axis];
    }
    const Size count = smaller(job.shape[kLast] - index[kLast], end - first);
    forLanes(count, [&](Size at, Size lanes) LAMBDA_INLINE {
      const Floats y = function(loadStrided(a + at * aStep, aStep, lanes), loadStrided(b + at * bStep, bStep, lanes));
      storeStrided(out + at * outStep, outStep, y, lanes);
    });
    first += count;
    index[kLast] = 0;
    for (int axis = kLast - 1; axis >= 0 && ++index[axis] == job.shape[axis]; --axis) index[axis] = 0;
  }
}

inline void map(const Map& job, Workers& workers) {
  Size total = 1;
  for (const Size length : job.shape) total *= length;
  parallelFor(workers, divideUp(total, kParallelWork), total, [&](Size task, int) {
    const Size first = task * kParallelWork, end = smaller(total, first + kParallelWork);
    if (job.op == MapOp::activate) {
      return withActivation(job.activation, [&](auto kind) {
        mapRange(job, first, end, [kind](Floats a, Floats) LAMBDA_INLINE { return activate(a, kind); });
      });
    }
    if (job.op == MapOp::slope) {
      return withActivation(job.activation, [&](auto kind) {
        mapRange(job, first, end, [kind](Floats a, Floats b) LAMBDA_INLINE { return slope(a, kind) * b; });
      });
    }
    if (job.op == MapOp::gate) {
      return withActivation(job.activation, [&](auto kind) {
        mapRange(job, first, end, [kind](Floats a, Floats b) LAMBDA_INLINE { return b * activate(a, kind); });
      });
    }
    withConstant<static_cast<int>(MapOp::sigmoid), static_cast<int>(MapOp::count) - 1>(
        static_cast<int>(job.op), [&](auto op) {
          constexpr auto kOp = static_cast<MapOp>(decltype(op)::value);
          mapRange(job, first, end, [](Floats a, Floats b) LAMBDA_INLINE { return apply<kOp>(a, b); });
        });
  });
}

// Sums in blocks, which keeps the rounding error of a long axis small.
template <class Term>
INLINE Floats combineTerms(Reduction op, Size count, const Term& term) {
  constexpr Size kBlock = 128;
  Floats total = splat(op == Reduction::sum ? 0 : -INFINITY);
  if (op != Reduction::sum) {
    for (Size index = 0; index < count; ++index) total = eitherMax(total, term(index));
    return total;
  }
  for (Size first = 0; first < count; first += kBlock) {
    Floats sum = splat(0);
    for (Size index = first; index < smaller(count, first + kBlock); ++index) sum = sum + term(index);
    total = total + sum;
  }
  return total;
}

inline Floats reduceRow(Reduction op, const float* row, Size length) {
  const Floats neutral = splat(op == Reduction::sum ? 0 : -INFINITY);
  const Floats lanes = combineTerms(op, divideUp(length, kLanes), [&](Size index) LAMBDA_INLINE {
    const Size left = length - index * kLanes;
    return firstLanesOr(load(row + index * kLanes, left), smaller(left, kLanes), neutral);
  });
  if (op == Reduction::sum) return fold<Isa::add>(lanes);
  const Floats poison = fold<Isa::add>(zeroOrNan(lanes));
  return splat(firstLane(fold<Isa::max>(lanes) + poison));
}

inline void softmaxRow(const float* row, float* out, Size length) {
  const Floats peak = reduceRow(Reduction::max, row, length);
  forLanes(length, [&](Size at, Size lanes) LAMBDA_INLINE {
    store(out + at, exp2OfNegative((load(row + at, lanes) - peak) * splat(kLog2e)), lanes);
  });
  const Floats inverse = splat(1) / reduceRow(Reduction::sum, out, length);
  forLanes(length, [&](Size at, Size lanes) LAMBDA_INLINE { store(out + at, load(out + at, lanes) * inverse, lanes); });
}

inline void reduce(const Reduce& job, Workers& workers) {
  const Size panels = divideUp(job.inner, kLanes), units = job.outer * panels;
  const Size work = job.outer * job.length * job.inner, tasks = smaller(units, divideUp(work, kParallelWork));
  parallelFor(workers, tasks, work, [&](Size task, int) {
    for (Size unit = units * task / tasks; unit < units * (task + 1) / tasks; ++unit) {
      const Size outer = unit / panels, at = unit % panels * kLanes, lanes = job.inner - at;
      const float* input = job.input + outer * job.length * job.inner + at;
      if (job.op == Reduction::softmax) {
        softmaxRow(input, job.out + outer * job.length, job.length);
      } else if (job.inner == 1) {
        job.out[outer] = firstLane(reduceRow(job.op, input, job.length));
      } else {
        const auto term = [&](Size index) LAMBDA_INLINE { return load(input + index * job.inner, lanes); };
        store(job.out + outer * job.inner + at, combineTerms(job.op, job.length, term), lanes);
      }
    }
  });
}

}  // namespace
}  // namespace diffquant
