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
  const float* sums = tile.sums;
  Floats scales[kTileRows];
  Ints minusZeros[kTileRows];
  UNROLL for (Size r = 0; r < kTileRows; ++r) {
    const Size own = smaller(r, tile.rowCount - 1), index = job.scalesPerRow ? firstRow + own : rows.sample[row + own];
    scales[r] = splat(job.inputScales[index]);
    minusZeros[r] = splatInt(-job.inputZeros[index]);
  }
  finishTile(job.epilogue, piece.block, firstRow, tile.rowCount, rows.sample + row, rows.line + row,
             [&](Size at, Floats(&values)[kTileRows]) LAMBDA_INLINE {
               const Ints weightSums = loadInts(job.weights.sums + column + at);
               const Floats weightScales = load(job.weights.scales + column + at);
               UNROLL for (int r = 0; r < kTileRows; ++r) {
                 const Ints total = loadInts(sums + r * kBlockColumns + at) + minusZeros[r] * weightSums;
                 values[r] = toFloats(total) * (scales[r] * weightScales);
               }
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
    setColumns(tile, piece.columns);
    tile.weights = state.readyWeights;
    tile.segments = segments.list;
    tile.segmentCount = segments.count;
    tile.sums = state.sums;
    const Size bytesPerStep = kBlockPanels * (job.weights.nibbles ? kNibbleStepBytes : kPanelStepBytes);
    const Size nextBlock = (piece.block + 1) * route.layout.steps * bytesPerStep;
    fetchAhead(tile, piece, piece.lastOfBlock ? job.weights.data + nextBlock : nullptr, bytesPerStep);
    for (Size row = 0; row < piece.rows; row += kTileRows) {
      rows.select(tile, row, piece.rows);
      prefetchOutput(job.epilogue, piece, piece.firstRow + row, tile.rowCount, rows.line[row]);
      if (!piece.lastOfBlock && route.layout.taps == 1) {
        // With no weights to fetch, fetch the rows of the next tile.
        tile.upcoming = reinterpret_cast<uintptr_t>(tile.rows[0]) + kTileRows * job.window.pixelStride;
        tile.upcomingStep = kTileRows * kStepBytes;
      }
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
