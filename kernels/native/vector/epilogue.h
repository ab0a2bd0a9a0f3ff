// Turns a tile of sums into output, so that bias, activation, gate and residual need no pass of their own.
#pragma once

#include "functions.h"
#include "product_layout.h"

namespace diffquant {
namespace {

// `valuesOfRow(r)` gives a function from a column offset in the block to that row's products.
template <class ValuesOfRow>
INLINE void finishTile(const Epilogue& epilogue, Size block, Size firstRow, Size rows, const Size* samples,
                       const ValuesOfRow& valuesOfRow) {
  const Size column = block * kBlockColumns, width = smaller(kBlockColumns, epilogue.columns - column);
  const auto rowOf = [column](Rows source, Size index) {
    return source.data ? source.data + index * source.stride + column : nullptr;
  };
  const float* bias = rowOf({epilogue.bias, 0}, 0);
  withActivation(epilogue.activation, [&](auto activation) {
    for (Size r = 0; r < rows; ++r) {
      const auto values = valuesOfRow(r);
      const float* shift = rowOf(epilogue.shift, samples[r]);
      const float* gate = rowOf(epilogue.gate, samples[r]);
      const float* residual = rowOf(epilogue.residual, firstRow + r);
      float* out = epilogue.out + (firstRow + r) * epilogue.outStride + column;
      forLanes(width, [&](Size at, Size lanes) LAMBDA_INLINE {
        Floats y = values(at);
        if (bias) y = y + load(bias + at, lanes);
        if (shift) y = y + load(shift + at, lanes);
        y = activate(y, activation);
        if (gate) y = y * load(gate + at, lanes);
        if (residual) y = y + load(residual + at, lanes);
        store(out + at, y, lanes);
      });
    }
  });
}

// Asks for a tile's output and residual lines before its sums are computed, so that they arrive in time.
INLINE void prefetchOutput(const Epilogue& epilogue, const Piece& piece, Size firstRow, Size rows) {
  const Size column = piece.block * kBlockColumns;
  for (Size row = firstRow; row < firstRow + rows; ++row) {
    for (Size at = column; at < column + piece.panels * kLanes; at += kLanes) {
      PREFETCH(epilogue.out + row * epilogue.outStride + at);
      if (epilogue.residual.data) PREFETCH(epilogue.residual.data + row * epilogue.residual.stride + at);
    }
  }
}

}  // namespace
}  // namespace diffquant
