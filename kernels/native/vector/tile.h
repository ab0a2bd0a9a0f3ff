// The inner loop of every product: up to 6 rows by 64 columns of sums, held in registers.
#pragma once

#include <type_traits>

#include "lanes.h"

namespace diffquant {
namespace {

constexpr int kTileRows = 6;
constexpr Size kBlockPanels = 4;
constexpr Size kBlockColumns = kBlockPanels * kLanes;
// One step reads 4 bytes of each row (a float or a quad of codes) and 64 bytes of each panel.
constexpr Size kStepBytes = 4;
constexpr Size kPanelStepBytes = kLanes * kStepBytes;

// A stretch of the reduction axis that is contiguous in the input.
struct Segment {
  Size offset, steps, group;
};

struct Tile {
  const uint8_t* rows[kTileRows];  // past rowCount, the last row again
  Size rowCount, panelCount;
  bool endsInHalf;  // the upper half of the last panel is padding, whose sums need not be made
  const uint8_t* weights;
  Size panelStride;
  const Segment* segments;
  Size segmentCount;
  bool resume;  // add to `sums` rather than start from zero; for floats only
  float* sums;  // [6][64], floats or the bits of integers
  // Each step asks for the line at `upcoming` and moves on by `upcomingStep`, so that the next weights arrive from
  // memory while these are in use.
  uintptr_t upcoming;
  Size upcomingStep;
};

struct FloatStep {
  using Sum = Floats;
  static INLINE Sum start(bool resume, const float* stored) { return resume ? load(stored) : splat(0); }
  static INLINE void finish(float* stored, Sum sum) { store(stored, sum); }
  static INLINE Sum input(const uint8_t* from) { return splat(*reinterpret_cast<const float*>(from)); }
  static INLINE Sum weights(const uint8_t* from) { return load(reinterpret_cast<const float*>(from)); }
  static INLINE Sum add(Sum sum, Sum input, Sum weights) { return fma(input, weights, sum); }
};

struct ByteStep {
  using Sum = Ints;
  static INLINE Sum start(bool, const float*) { return splatInt(0); }
  static INLINE void finish(float* stored, Sum sum) { storeInts(stored, sum); }
  static INLINE Sum input(const uint8_t* from) { return splatQuad(from); }
  static INLINE Sum weights(const uint8_t* from) { return loadInts(from); }
  static INLINE Sum add(Sum sum, Sum input, Sum weights) { return pinned(dot(sum, input, weights)); }
};

// Leaves the upper half of a panel's sums as they start.
template <class Step>
struct HalfStep : Step {
  using Sum = typename Step::Sum;
  static INLINE Sum add(Sum sum, Sum input, Sum weights) {
    const Sum whole = Step::add(sum, input, weights);
    UNROLL for (int p = 0; p < kParts / 2; ++p) sum.part[p] = whole.part[p];
    return sum;
  }
};

INLINE void setColumns(Tile& tile, Size columns) {
  tile.panelCount = divideUp(columns, kLanes);
  tile.endsInHalf = tile.panelCount * kLanes - columns >= kLanes / 2;
}

// Only a panel of two registers has a half worth leaving out.
template <class Body>
INLINE void withHalf(const Tile& tile, Size panel, const Body& body) {
  if constexpr (kParts == 2) {
    if (tile.endsInHalf && panel + 1 == tile.panelCount) return body(Constant<1>{});
  }
  body(Constant<0>{});
}

template <class Step, int kRows, int kPanels>
INNER_LOOP void multiplyPanels(Tile& tile, Size firstPanel, Size inputStep) {
  typename Step::Sum sums[kRows][kPanels];
  float* stored = tile.sums + firstPanel * kLanes;
  UNROLL for (int r = 0; r < kRows; ++r) {
    UNROLL for (int p = 0; p < kPanels; ++p) {
      sums[r][p] = Step::start(tile.resume, stored + r * kBlockColumns + p * kLanes);
    }
  }
  const Size panelStride = tile.panelStride;
  const uint8_t* weights = tile.weights + firstPanel * panelStride;
  uintptr_t upcoming = tile.upcoming ? tile.upcoming : reinterpret_cast<uintptr_t>(stored);
  const Size upcomingStep = tile.upcomingStep;
  const Segment *segment = tile.segments, *const lastSegment = segment + tile.segmentCount;
  do {
    Size offset = segment->offset;
    const uint8_t* const end = weights + segment->steps * kPanelStepBytes;
    do {
      typename Step::Sum columns[kPanels];
      UNROLL for (int p = 0; p < kPanels; ++p) columns[p] = Step::weights(weights + p * panelStride);
      UNROLL for (int r = 0; r < kRows; ++r) {
        const auto input = Step::input(tile.rows[r] + offset);
        UNROLL for (int p = 0; p < kPanels; ++p) sums[r][p] = Step::add(sums[r][p], input, columns[p]);
      }
      PREFETCH(reinterpret_cast<const void*>(upcoming));
      upcoming += upcomingStep;
      offset += inputStep;
      weights += kPanelStepBytes;
    } while (weights != end);
  } while (++segment != lastSegment);
  if (upcomingStep) tile.upcoming = upcoming;
  UNROLL for (int r = 0; r < kRows; ++r) {
    UNROLL for (int p = 0; p < kPanels; ++p) Step::finish(stored + r * kBlockColumns + p * kLanes, sums[r][p]);
  }
}

// Rows are rounded up to 2, 4 or 6.
template <class Body>
INLINE void withRowCount(Size rows, const Body& body) {
  withConstant<1, kTileRows / 2>((rows + 1) / 2, [&](auto pairs) { body(Constant<2 * decltype(pairs)::value>{}); });
}

template <class Step>
void multiplyTile(Tile& tile, Size inputStep = kStepBytes) {
  for (Size panel = 0; panel < tile.panelCount; panel += Isa::kTilePanels) {
    withConstant<1, Isa::kTilePanels>(tile.panelCount - panel, [&](auto panels) {
      withRowCount(tile.rowCount, [&](auto rows) {
        withHalf(tile, panel, [&](auto half) {
          using Chosen = std::conditional_t<decltype(half)::value, HalfStep<Step>, Step>;
          multiplyPanels<Chosen, decltype(rows)::value, decltype(panels)::value>(tile, panel, inputStep);
        });
      });
    });
  }
}

}  // namespace
}  // namespace diffquant
