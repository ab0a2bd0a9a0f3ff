// A 3x3 convolution as F(4x4, 3x3) of Lavin and Gray (2016): 36 products for each 16 outputs, where the plain sum takes
// 144. The prologue and the padding are applied on the way in, so the input is never copied whole.
#pragma once

#include "epilogue.h"
#include "stage.h"

namespace diffquant {
namespace {

constexpr Size kTileOutputs = 4, kTileInputs = 6;
static_assert(kTileInputs * kTileInputs == kWinogradPoints);

// The three transforms along one axis, for the points 0, ±1, ±2 and infinity. Each reads `at(i)` and calls `put(i, y)`.
template <class At, class Put>
INLINE void transformInputs(const At& at, const Put& put) {
  const Floats d0 = at(0), d1 = at(1), d2 = at(2), d3 = at(3), d4 = at(4), d5 = at(5);
  const Floats even = fma(d2, splat(-4), d4), odd = fma(d1, splat(-4), d3), evenGap = d4 - d2, oddGap = d3 - d1;
  put(0, fma(d0, splat(4), fma(d2, splat(-5), d4)));
  put(1, even + odd);
  put(2, even - odd);
  put(3, fma(oddGap, splat(2), evenGap));
  put(4, fma(oddGap, splat(-2), evenGap));
  put(5, fma(d1, splat(4), fma(d3, splat(-5), d5)));
}

template <class At, class Put>
INLINE void transformTaps(const At& at, const Put& put) {
  const Floats g0 = at(0), g1 = at(1), g2 = at(2), ends = g0 + g2, weighted = fma(g2, splat(4), g0);
  put(0, g0 * splat(0.25f));
  put(1, (ends + g1) * splat(-1.0f / 6));
  put(2, (ends - g1) * splat(-1.0f / 6));
  put(3, fma(g1, splat(2), weighted) * splat(1.0f / 24));
  put(4, fma(g1, splat(-2), weighted) * splat(1.0f / 24));
  put(5, g2);
}

template <class At, class Put>
INLINE void transformSums(const At& at, const Put& put) {
  const Floats m1 = at(1), m2 = at(2), m3 = at(3), m4 = at(4);
  const Floats nearSum = m1 + m2, nearGap = m1 - m2, farSum = m3 + m4, farGap = m3 - m4;
  put(0, at(0) + nearSum + farSum);
  put(1, fma(farGap, splat(2), nearGap));
  put(2, fma(farSum, splat(4), nearSum));
  put(3, fma(farGap, splat(8), nearGap) + at(5));
}

// Applies one of them down the columns and then along the rows: `at(row, column)` to `put(row, column, y)`.
template <int kFrom, int kTo, class Transform, class At, class Put>
INLINE void transformSquare(const Transform& transform, const At& at, const Put& put) {
  Floats half[kTo][kFrom];
  UNROLL for (int column = 0; column < kFrom; ++column) {
    transform([&](int row) LAMBDA_INLINE { return at(row, column); },
              [&](int row, Floats y) LAMBDA_INLINE { half[row][column] = y; });
  }
  UNROLL for (int row = 0; row < kTo; ++row) {
    transform([&](int column) LAMBDA_INLINE { return half[row][column]; },
              [&](int column, Floats y) LAMBDA_INLINE { put(row, column, y); });
  }
}

// From [panel][tap][channel][16] to [block][point][panel][channel][16].
inline void transformWeights(const Winograd& job, Size panel) {
  const Size span = job.stage.channels * kLanes;
  const float* from = job.weights + panel * 9 * span;
  float* to = job.transformed + (panel / kBlockPanels * kWinogradPoints * kBlockPanels + panel % kBlockPanels) * span;
  for (Size at = 0; at < span; at += kLanes) {
    transformSquare<3, kTileInputs>(
        [](const auto& read, const auto& put) LAMBDA_INLINE { transformTaps(read, put); },
        [&](int row, int column) LAMBDA_INLINE { return load(from + (3 * row + column) * span + at); },
        [&](int row, int column, Floats y)
            LAMBDA_INLINE { store(to + (kTileInputs * row + column) * kBlockPanels * span + at, y); });
  }
}

// Consecutive tiles that go through the 36 products together, in one thread's scratch.
class TileGroup {
 public:
  // Enough that fetching the weights hides behind their use, and few enough that the sums stay in cache.
  static Size mostTiles(Size channels) { return (channels > 256 ? 12 : 8) * kTileRows; }

  static Size scratchBytes(Size channels) {
    const Size floats = kWinogradPoints * (inputsStride(channels) + sumsStride(channels));
    return (floats + (kTileInputs * kStripWidth + 1) * channels) * sizeof(float);
  }

  TileGroup(const Winograd& job, const StagePlan& plan, Size first, Size count, void* scratch)
      : job_(job),
        stage_(job.stage),
        plan_(plan),
        channels_(stage_.channels),
        height_(stage_.height * stage_.upsample),
        width_(stage_.width * stage_.upsample),
        first_(first),
        count_(count),
        inputs_(static_cast<float*>(scratch)),
        sums_(inputs_ + kWinogradPoints * inputsStride(channels_)),
        zeros_(sums_ + kWinogradPoints * sumsStride(channels_)),
        strip_(zeros_ + channels_) {}

  void convolve() {
    std::memset(zeros_, 0, channels_ * sizeof(float));
    for (Size tile = 0; tile < count_;) tile += transformStrip(tile);
    for (Size point = 0; point < kWinogradPoints; ++point) {
      if (isZero(point)) std::memset(sums_ + point * sumsStride(channels_), 0, sumsStride(channels_) * sizeof(float));
    }
    for (Size block = 0; block * kBlockColumns < job_.epilogue.columns; ++block) {
      multiply(block);
      for (Size tile = 0; tile < count_; ++tile) finish(block, tile);
    }
  }

 private:
  static constexpr Size kStripTiles = 8, kStripWidth = kStripTiles * kTileOutputs + 2;

  // A line more than they need keeps the 36 of them out of each other's cache sets.
  static Size inputsStride(Size channels) { return mostTiles(channels) * channels + kLanes; }
  static Size sumsStride(Size channels) { return mostTiles(channels) * kBlockColumns + kLanes; }

  struct Corner {
    Size sample, y, x;
  };

  Corner cornerOf(Size tile) const {
    const Size across = divideUp(width_, kTileOutputs), down = divideUp(height_, kTileOutputs), index = first_ + tile;
    return {index / (across * down), index / across % down * kTileOutputs, index % across * kTileOutputs};
  }

  // Doubled pixels come in equal pairs, which the point −1 cancels.
  bool isZero(Size point) const {
    return stage_.upsample == 2 && (point / kTileInputs == 2 || point % kTileInputs == 2);
  }

  // Takes the tiles from `tile` on that lie side by side, up to a few, and gives their number.
  NOINLINE Size transformStrip(Size tile) const {
    const auto [sample, top, left] = cornerOf(tile);
    const Size tiles = smaller(smaller(kStripTiles, count_ - tile), divideUp(width_ - left, kTileOutputs));
    const Size factor = stage_.upsample, firstX = larger(0, left - 1) / factor;
    const Size count = smaller(width_ - 1, left + tiles * kTileOutputs) / factor + 1 - firstX;
    const float* pixels[kTileInputs][kStripWidth];
    for (Size row = 0, staged = -1; row < kTileInputs; ++row) {
      const Size y = top + row - 1, source = y / factor;
      const bool inside = y >= 0 && y < height_;
      float* line = strip_ + (source % kTileInputs) * kStripWidth * channels_;
      if (inside && source != staged) {
        const Size firstRow = (sample * stage_.height + source) * stage_.width + firstX;
        const Rows input{stage_.input.data + firstRow * stage_.input.stride, stage_.input.stride};
        const Size pixelBytes = channels_ * static_cast<Size>(sizeof(float));
        const PixelRun run{sample, firstRow, count, input, reinterpret_cast<uint8_t*>(line), pixelBytes, false};
        stagePixels(stage_, plan_, run, Staging::floats, nullptr);
        staged = source;
      }
      for (Size column = 0; column < tiles * kTileOutputs + 2; ++column) {
        const Size x = left + column - 1;
        pixels[row][column] = inside && x >= 0 && x < width_ ? line + (x / factor - firstX) * channels_ : zeros_;
      }
    }
    const Size stride = inputsStride(channels_), channels = channels_;
    for (Size index = 0; index < tiles; ++index) {
      float* to = inputs_ + (tile + index) * channels;
      for (Size at = 0; at < channels; at += kLanes) {
        transformSquare<kTileInputs, kTileInputs>(
            [](const auto& read, const auto& put) LAMBDA_INLINE { transformInputs(read, put); },
            [&](int row, int column) LAMBDA_INLINE { return load(pixels[row][index * kTileOutputs + column] + at); },
            [&](int row, int column, Floats y)
                LAMBDA_INLINE { store(to + (kTileInputs * row + column) * stride + at, y); });
      }
    }
    return tiles;
  }

  void multiply(Size block) const {
    const Segment depth{0, channels_, 0};
    const Size pointFloats = kBlockColumns * channels_;
    Tile tile{};
    setColumns(tile, smaller(kBlockColumns, job_.epilogue.columns - block * kBlockColumns));
    tile.panelStride = channels_ * kPanelStepBytes;
    tile.segments = &depth;
    tile.segmentCount = 1;
    const Piece piece{block, 0, tile.panelCount, 0, count_, false};
    for (Size point = 0; point < kWinogradPoints; ++point) {
      if (isZero(point)) continue;
      Size next = point + 1;
      while (next < kWinogradPoints && isZero(next)) ++next;
      const float* weights = job_.transformed + block * kWinogradPoints * pointFloats;
      tile.weights = reinterpret_cast<const uint8_t*>(weights + point * pointFloats);
      fetchAhead(tile, piece, weights + next * pointFloats, tile.panelCount * kPanelStepBytes);
      const float* inputs = inputs_ + point * inputsStride(channels_);
      for (Size row = 0; row < count_; row += kTileRows) {
        tile.rowCount = smaller(kTileRows, count_ - row);
        UNROLL for (Size r = 0; r < kTileRows; ++r) {
          tile.rows[r] = reinterpret_cast<const uint8_t*>(inputs + (row + smaller(r, tile.rowCount - 1)) * channels_);
        }
        tile.sums = sums_ + point * sumsStride(channels_) + row * kBlockColumns;
        multiplyTile<FloatStep>(tile);
      }
    }
  }

  NOINLINE void finish(Size block, Size tile) const {
    const auto [sample, top, left] = cornerOf(tile);
    const Size columns = smaller(kBlockColumns, job_.epilogue.columns - block * kBlockColumns);
    const Size stride = sumsStride(channels_), lines = smaller(kTileOutputs, height_ - top);
    const Size firstRow = (sample * height_ + top) * width_ + left, pixels = smaller(kTileOutputs, width_ - left);
    const Piece piece{block, columns, divideUp(columns, kLanes), 0, 0, false};
    // The next tile's lines arrive while this one is transformed.
    for (Size line = 0; line < lines && left + 2 * kTileOutputs <= width_; ++line) {
      prefetchOutput(job_.epilogue, piece, firstRow + line * width_ + kTileOutputs, kTileOutputs);
    }
    const float* sums = sums_ + tile * kBlockColumns;
    float outputs[kTileOutputs][kTileOutputs][kBlockColumns];
    for (Size at = 0; at < columns; at += kLanes) {
      transformSquare<kTileInputs, kTileOutputs>(
          [](const auto& read, const auto& put) LAMBDA_INLINE { transformSums(read, put); },
          [&](int row, int column) LAMBDA_INLINE { return load(sums + (kTileInputs * row + column) * stride + at); },
          [&](int row, int column, Floats y) LAMBDA_INLINE { store(outputs[row][column] + at, y); });
    }
    const Size samples[kTileRows] = {sample, sample, sample, sample, sample, sample};
    for (Size line = 0; line < lines; ++line) {
      finishPanels<false>(job_.epilogue, block, firstRow + line * width_, pixels, samples, nullptr,
                          [&](Size at, Floats(&values)[kTileRows]) LAMBDA_INLINE {
                            UNROLL for (int r = 0; r < kTileRows; ++r) values[r] =
                                load(outputs[line][r % kTileOutputs] + at);
                          });
    }
  }

  const Winograd& job_;
  const Stage& stage_;
  const StagePlan& plan_;
  const Size channels_, height_, width_, first_, count_;
  float* const inputs_;  // [point][tile][channel]
  float* const sums_;    // [point][tile][64]
  float *const zeros_, *const strip_;
};

inline void winograd(const Winograd& job, Workers& workers) {
  const Stage& stage = job.stage;
  const Size panels = divideUp(job.epilogue.columns, kLanes), work = panels * stage.channels * kWinogradPoints;
  parallelFor(workers, panels, work, [&](Size panel, int) { transformWeights(job, panel); });
  const StagePlan plan(stage, workers);
  const Size tiles = stage.batch * divideUp(stage.height * stage.upsample, kTileOutputs) *
                     divideUp(stage.width * stage.upsample, kTileOutputs);
  const Size rows = divideUp(tiles, kTileRows);
  const Size groups = smaller(rows, roundUp(divideUp(tiles, TileGroup::mostTiles(stage.channels)), workers.count()));
  const auto startOf = [&](Size group) { return smaller(tiles, rows * group / groups * kTileRows); };
  workers.reserve(TileGroup::scratchBytes(stage.channels));
  parallelFor(workers, groups, tiles * work, [&](Size group, int thread) {
    TileGroup(job, plan, startOf(group), startOf(group + 1) - startOf(group), workers.scratch(thread)).convolve();
  });
}

}  // namespace
}  // namespace diffquant
