// Float64 kernels for the Fréchet distance. They are built for the baseline CPU alone, and sum in a fixed order.
#pragma once

#include "jobs.h"

namespace diffquant {

// What a product may skip: the upper triangle of its result, or the zeros below the diagonal of `a`.
enum class Saving { symmetric, triangular, count };

// out += a · bᵀ
struct DoubleProduct {
  Size rows, columns, depth;
  Saving saving;
  const double* a;  // [rows][depth]
  const double* b;  // [columns][depth]
  double* out;      // [rows][columns]
};

// Replaces a symmetric A by H · A · H, where H = I − v · vᵀ.
struct Reflection {
  Size size, stride;
  const double* v;
  double* matrix;  // Only the lower triangle is read and written.
};

void doubleProduct(const DoubleProduct& job, Workers& workers);
void reflect(const Reflection& job, Workers& workers);

}  // namespace diffquant
