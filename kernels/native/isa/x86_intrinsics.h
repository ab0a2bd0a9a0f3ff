#pragma once

// The conformance test emulates instructions that its machine lacks.
#if defined(DIFFQUANT_EMULATE_X86)
#include DIFFQUANT_EMULATE_X86
#else
#include <immintrin.h>
#endif

#include "../vector/inlining.h"
