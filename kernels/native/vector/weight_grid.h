// Fits integer grids to weights and rounds to them. Lanes hold the rows of the matrix, which are independent.
#pragma once

#include "../workers.h"
#include "tile.h"

namespace diffquant {
namespace {

struct GridShape {
  Size depth, span, groupSize, groupsPerSpan, groups;
  float lowest, highest;

  explicit GridShape(const WeightGrid& grid)
      : depth(grid.taps * grid.channels),
        span(grid.groupSize ? grid.channels : depth),
        groupSize(grid.groupSize ? grid.groupSize : depth),
        groupsPerSpan(divideUp(span, groupSize)),
        groups(depth / span * groupsPerSpan),
        lowest(static_cast<float>(-(1 << (grid.bits - 1)))),
        highest(-lowest - 1) {}

  Size start(Size group) const { return group / groupsPerSpan * span + group % groupsPerSpan * groupSize; }
  Size groupOf(Size column) const { return column / span * groupsPerSpan + column % span / groupSize; }
  INLINE Floats code(Floats steps) const { return round(clamp(steps, splat(lowest), splat(highest))); }
};

// Transposes 16 rows of weights into [depth][16].
inline void loadPanel(const WeightGrid& grid, Size depth, Size firstRow, float* panel) {
  const Size rows = smaller(kLanes, grid.rows - firstRow);
  if (rows < kLanes) std::memset(panel, 0, depth * kPanelStepBytes);
  transpose(grid.weights + firstRow * depth, depth, panel, kLanes, rows, depth);
}

class GridFitter {
 public:
  static Size scratchBytes(const GridShape& shape) { return (shape.depth + 4 * shape.groups) * kPanelStepBytes; }

  GridFitter(const FitGrid& job, const GridShape& shape, float* scratch)
      : job_(job),
        shape_(shape),
        limit_(splat(job.grid.groupSize ? static_cast<float>(largestMultiplier(job.grid.bits)) : 1)),
        weights_(scratch),
        covers_(weights_ + shape.depth * kLanes),
        trial_(covers_ + 2 * shape.groups * kLanes),
        best_(trial_ + shape.groups * kLanes) {}

  void fit(Size firstRow) {
    const WeightGrid& grid = job_.grid;
    loadPanel(grid, shape_.depth, firstRow, weights_);
    const Floats unclipped = max(splat(1e-30f), findCovers() / limit_);
    // Multipliers do most of the clipping where there are enough of them.
    const bool fine = grid.groupSize && grid.bits <= 5;
    const int trials = !job_.search ? 1 : fine ? 4 : 24;
    const float ratio = fine ? 0.92f : grid.bits <= 4 ? 0.94f : 0.98f;
    Floats scale = unclipped, bestScale = unclipped, bestError = splat(0);
    for (int trial = 0; trial < trials; ++trial, scale = scale * splat(ratio)) {
      Floats error = splat(0);
      for (Size group = 0; group < shape_.groups; ++group) error = error + chooseMultiplier(group, scale);
      if (trial == 0) bestError = error;
      for (Size at = 0; at < shape_.groups * kLanes; at += kLanes) {
        store(best_ + at,
              trial ? selectLess(error, bestError, load(trial_ + at), load(best_ + at)) : load(trial_ + at));
      }
      bestScale = selectLess(error, bestError, scale, bestScale);
      bestError = min(error, bestError);
    }
    const Size rows = smaller(kLanes, grid.rows - firstRow);
    store(grid.scales + firstRow, bestScale, rows);
    for (Size group = 0; grid.groupSize && group < shape_.groups; ++group) {
      uint8_t bytes[kLanes];
      storeLowBytes(bytes, toBits(load(best_ + group * kLanes) + splat(kRounder)));
      for (Size row = 0; row < rows; ++row) {
        grid.multipliers[(firstRow + row) * shape_.groups + group] = static_cast<int8_t>(bytes[row]);
      }
    }
  }

 private:
  // The smallest steps that cover each group. The codes reach one further down than up, so a negative step, which
  // mirrors them, is often the smaller. Returns the largest that any group needs.
  Floats findCovers() {
    Floats widest = splat(0);
    for (Size group = 0; group < shape_.groups; ++group) {
      Floats low = splat(0), high = splat(0);
      for (Size k = shape_.start(group), end = shape_.start(group + 1); k < end; ++k) {
        low = min(low, load(weights_ + k * kLanes));
        high = max(high, load(weights_ + k * kLanes));
      }
      const Floats down = splat(-shape_.lowest), up = splat(shape_.highest);
      const Floats upright = max(-low / down, high / up), mirrored = max(high / down, -low / up);
      store(covers_ + 2 * group * kLanes, upright);
      store(covers_ + (2 * group + 1) * kLanes, mirrored);
      widest = max(widest, job_.grid.groupSize ? min(upright, mirrored) : upright);
    }
    return widest;
  }

  Floats errorOf(Size group, Floats step) const {
    const Floats inverse = splat(1) / step;
    Floats total = splat(0);
    for (Size k = shape_.start(group), end = shape_.start(group + 1); k < end; ++k) {
      const Floats steps = load(weights_ + k * kLanes) * inverse, miss = steps - shape_.code(steps);
      total = fma(job_.importance ? miss * splat(job_.importance[k]) : miss, miss, total);
    }
    return total * step * step;
  }

  // Leaves the group's multiplier for this row scale in `trial_`, and returns its error when searching.
  Floats chooseMultiplier(Size group, Floats scale) {
    const auto covering = [&](Floats cover) { return clamp(round(cover / scale + splat(0.499f)), splat(1), limit_); };
    const Floats upright = load(covers_ + 2 * group * kLanes), mirrored = load(covers_ + (2 * group + 1) * kLanes);
    Floats best =
        job_.grid.groupSize ? selectLess(mirrored, upright, -covering(mirrored), covering(upright)) : splat(1);
    Floats bestError = job_.search ? errorOf(group, best * scale) : splat(0);
    const int candidates = job_.search && job_.grid.groupSize ? static_cast<int>(smaller(8, firstLane(limit_))) : 0;
    for (int candidate = 0; candidate < 2 * candidates; ++candidate) {
      const bool mirror = candidate % 2;
      const Floats top = covering(mirror ? mirrored : upright);
      const Floats drop = round(max(splat(1), top / splat(14)) * splat(static_cast<float>(candidate / 2)));
      const Floats multiplier = max(splat(1), top - drop) * splat(mirror ? -1.0f : 1.0f);
      const Floats error = errorOf(group, multiplier * scale);
      best = selectLess(error, bestError, multiplier, best);
      bestError = min(error, bestError);
    }
    store(trial_ + group * kLanes, best);
    return bestError;
  }

  const FitGrid& job_;
  const GridShape& shape_;
  const Floats limit_;
  float *const weights_, *const covers_, *const trial_, *const best_;
};

inline void fitGrid(const FitGrid& job, Workers& workers) {
  const GridShape shape(job.grid);
  workers.reserve(GridFitter::scratchBytes(shape));
  parallelFor(workers, divideUp(job.grid.rows, kLanes), job.grid.rows * shape.depth, [&](Size panel, int thread) {
    GridFitter(job, shape, static_cast<float*>(workers.scratch(thread))).fit(panel * kLanes);
  });
}

// Rounds a block of 64 rows, six columns at a time: one tile product gathers the feedback of all earlier columns.
inline void roundBlock(const RoundToGrid& job, const GridShape& shape, Size firstRow, float* scratch) {
  const WeightGrid& grid = job.grid;
  const Size depth = shape.depth, rows = smaller(kBlockColumns, grid.rows - firstRow), panels = divideUp(rows, kLanes);
  float *sums = scratch, *weights = sums + kTileRows * kBlockColumns, *errors = weights + depth * kBlockColumns;
  float* steps = errors + depth * kBlockColumns;  // [group][64]
  for (Size p = 0; p < panels; ++p) loadPanel(grid, depth, firstRow + p * kLanes, weights + p * depth * kLanes);
  for (Size row = 0; row < panels * kLanes; ++row) {
    const Size source = firstRow + smaller(row, rows - 1);
    for (Size group = 0; group < shape.groups; ++group) {
      const float multiplier = grid.groupSize ? grid.multipliers[source * shape.groups + group] : 1;
      steps[group * kBlockColumns + row] = multiplier * grid.scales[source];
    }
  }
  for (Size first = 0; first < job.turns; first += kTileRows) {
    const Segment earlier{0, first, 0};
    Tile tile{};
    tile.rowCount = smaller(kTileRows, job.turns - first);
    tile.panelCount = panels;
    tile.weights = reinterpret_cast<const uint8_t*>(errors);
    tile.panelStride = depth * kPanelStepBytes;
    tile.segments = &earlier;
    tile.segmentCount = 1;
    tile.sums = sums;
    const bool gathered = job.feedback && first > 0;
    for (Size r = 0; gathered && r < kTileRows; ++r) {
      tile.rows[r] = reinterpret_cast<const uint8_t*>(job.feedback + smaller(first + r, job.turns - 1) * job.turns);
    }
    if (gathered) multiplyTile<FloatStep>(tile);
    for (Size turn = first; turn < first + tile.rowCount; ++turn) {
      const Size column = job.order ? job.order[turn] : turn;
      uint8_t codes[kBlockColumns];
      for (Size p = 0; p < panels; ++p) {
        float* panelErrors = errors + p * depth * kLanes;
        const Floats weight = load(weights + (p * depth + column) * kLanes);
        Floats target = gathered ? weight + load(sums + (turn - first) * kBlockColumns + p * kLanes) : weight;
        for (Size j = first; job.feedback && j < turn; ++j) {
          target = fma(splat(job.feedback[turn * job.turns + j]), load(panelErrors + j * kLanes), target);
        }
        const Floats step = load(steps + shape.groupOf(column) * kBlockColumns + p * kLanes);
        const Floats code = shape.code(target / step);
        store(panelErrors + turn * kLanes, weight - code * step);
        storeLowBytes(codes + p * kLanes, toBits(code + splat(kRounder)));
      }
      for (Size row = 0; row < rows; ++row)
        job.codes[(firstRow + row) * depth + column] = static_cast<int8_t>(codes[row]);
    }
  }
}

inline void roundToGrid(const RoundToGrid& job, Workers& workers) {
  const GridShape shape(job.grid);
  workers.reserve((kTileRows + 2 * shape.depth + shape.groups) * kBlockColumns * sizeof(float));
  parallelFor(workers, divideUp(job.grid.rows, kBlockColumns), job.grid.rows * shape.depth,
              [&](Size block, int thread) {
                roundBlock(job, shape, block * kBlockColumns, static_cast<float*>(workers.scratch(thread)));
              });
}

}  // namespace
}  // namespace diffquant
