#include "doubles.h"

#include "workers.h"

namespace diffquant {
namespace {

constexpr Size kTileRows = 2, kTileColumns = 4;
// Rows of `b` that stay in cache together.
constexpr Size kPanel = 32;

// Two sums side by side, which a compiler keeps in one register of any baseline CPU.
struct Pair {
  double even = 0, odd = 0;

  void add(const double* x, const double* y) {
    even += x[0] * y[0];
    odd += x[1] * y[1];
  }
  double total() const { return even + odd; }
};

// At an edge, the last row or column stands in for those that are missing.
void addTile(const DoubleProduct& job, Size row, Size column) {
  const double *left[kTileRows], *right[kTileColumns];
  for (Size i = 0; i < kTileRows; ++i) left[i] = job.a + smaller(row + i, job.rows - 1) * job.depth;
  for (Size j = 0; j < kTileColumns; ++j) right[j] = job.b + smaller(column + j, job.columns - 1) * job.depth;
  Pair sums[kTileRows][kTileColumns];
  Size at = job.saving == Saving::triangular ? row : 0;
  for (; at + 1 < job.depth; at += 2) {
    for (Size i = 0; i < kTileRows; ++i) {
      for (Size j = 0; j < kTileColumns; ++j) sums[i][j].add(left[i] + at, right[j] + at);
    }
  }
  for (Size i = 0; i < smaller(kTileRows, job.rows - row); ++i) {
    for (Size j = 0; j < smaller(kTileColumns, job.columns - column); ++j) {
      const double last = at < job.depth ? left[i][at] * right[j][at] : 0;
      job.out[(row + i) * job.columns + column + j] += sums[i][j].total() + last;
    }
  }
}

double dot(const double* x, const double* y, Size length) {
  Pair first, second;
  Size at = 0;
  for (; at + 3 < length; at += 4) {
    first.add(x + at, y + at);
    second.add(x + at + 2, y + at + 2);
  }
  double sum = first.total() + second.total();
  for (; at < length; ++at) sum += x[at] * y[at];
  return sum;
}

}  // namespace

void doubleProduct(const DoubleProduct& job, Workers& workers) {
  parallelFor(workers, divideUp(job.columns, kPanel), job.rows * job.columns, [&](Size task, int) {
    const Size first = task * kPanel, end = smaller(job.columns, first + kPanel);
    for (Size row = job.saving == Saving::symmetric ? first : 0; row < job.rows; row += kTileRows) {
      for (Size column = first; column < end; column += kTileColumns) addTile(job, row, column);
    }
  });
}

// H · A · H = A − v · wᵀ − w · vᵀ, for w = A · v − (vᵀ · A · v / 2) · v.
void reflect(const Reflection& job, Workers& workers) {
  const double* v = job.v;
  double* w = static_cast<double*>(workers.shared(job.size * sizeof(double)));
  for (Size i = 0; i < job.size; ++i) {
    const double *row = job.matrix + i * job.stride, own = v[i];
    w[i] = dot(row, v, i + 1);
    for (Size j = 0; j < i; ++j) w[j] += row[j] * own;
  }
  const double half = dot(v, w, job.size) / 2;
  for (Size i = 0; i < job.size; ++i) w[i] -= half * v[i];
  for (Size i = 0; i < job.size; ++i) {
    double* row = job.matrix + i * job.stride;
    const double ofV = v[i], ofW = w[i];
    for (Size j = 0; j <= i; ++j) row[j] -= ofV * w[j] + ofW * v[j];
  }
}

}  // namespace diffquant
