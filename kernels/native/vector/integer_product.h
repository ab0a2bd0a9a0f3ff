#pragma once

#include "epilogue.h"
#include "integer_routes.h"

namespace diffquant {
namespace {

// At the head of each thread's scratch.
struct alignas(64) ThreadState {
  float sums[kTileRows * kBlockColumns];
  Size readyBlock;
  const uint8_t* readyWeights;
};

// y = inputScale * weightScale * (Σ code * weight - zero * Σ weight)
NOINLINE void finishIntegerTile(const IntegerProduct& job, const Piece& piece, Size row, const ChunkRows& rows,
                                const Tile& tile) {
  const Size column = piece.block * kBlockColumns, firstRow = piece.firstRow + row;
  finishTile(job.epilogue, piece.block, firstRow, tile.rowCount, rows.sample + row, [&](Size r) LAMBDA_INLINE {
    const Size index = job.scalesPerRow ? firstRow + r : rows.sample[row + r];
    return [sums = tile.sums + r * kBlockColumns, weightSums = job.weights.sums + column,
            weightScales = job.weights.scales + column, scale = splat(job.inputScales[index]),
            minusZero = splatInt(-job.inputZeros[index])](Size at) LAMBDA_INLINE {
      return toFloats(loadInts(sums + at) + minusZero * loadInts(weightSums + at)) * (scale * load(weightScales + at));
    };
  });
}

template <class Route>
void multiplyCodes(const IntegerProduct& job, const Route& route, Workers& workers) {
  const Segments segments = cutSegments(job.window, 1, route.groupSteps(), route.longestSegment(), workers);
  const Partition partition(job.window, job.epilogue.columns, job.window.channels, workers.count());
  workers.reserve(sizeof(ThreadState) + route.scratchBytes());
  const auto stateOf = [&](int thread) { return static_cast<ThreadState*>(workers.scratch(thread)); };
  for (int thread = 0; thread < workers.count(); ++thread) stateOf(thread)->readyBlock = -1;

  parallelFor(workers, partition.tasks(), partition.work(route.layout.steps), [&](Size task, int thread) {
    const Piece piece = partition.piece(task);
    ThreadState& state = *stateOf(thread);
    auto* scratch = reinterpret_cast<uint8_t*>(&state + 1);
    if (state.readyBlock != piece.block) {
      state.readyWeights = route.ready(piece, scratch);
      state.readyBlock = piece.block;
    }
    const ChunkRows rows(job.window, job.input, 1, piece);
    Tile tile{};
    tile.panelCount = piece.panels;
    tile.weights = state.readyWeights;
    tile.segments = segments.list;
    tile.segmentCount = segments.count;
    tile.sums = state.sums;
    for (Size row = 0; row < piece.rows; row += kTileRows) {
      rows.select(tile, row, piece.rows);
      prefetchOutput(job.epilogue, piece, piece.firstRow + row, tile.rowCount);
      route.multiply(tile, scratch);
      finishIntegerTile(job, piece, row, rows, tile);
    }
  });
}

template <class X>
void integerProduct(const IntegerProduct& job, Workers& workers) {
  const CodeLayout layout(job);
  if constexpr (!X::kExactDot) {
    const Size safeSteps = INT16_MAX / (2 * job.largestInput * job.weights.largest);
    if (safeSteps == 0) return multiplyCodes(job, WideRoute<X>{layout}, workers);
    if (safeSteps >= 4) return multiplyCodes(job, ShortRoute<X>{layout, safeSteps}, workers);
  }
  multiplyCodes(job, DotRoute{layout}, workers);
}

}  // namespace
}  // namespace diffquant
