#pragma once

#include <vector>

#include "jobs.h"

namespace diffquant {

// Each is defined by its file in isa/, where the build includes that file.
extern const KernelTable kScalarKernels, kAvx2Kernels, kAvxVnniKernels, kAvx512VnniKernels, kNeonKernels;

// The tables that this CPU and operating system can run, slowest first.
std::vector<const KernelTable*> supportedKernels();

}  // namespace diffquant
