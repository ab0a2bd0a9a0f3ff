// Sums stay in registers only if the small loops and functions around them disappear.
#pragma once

#include "../jobs.h"

#if defined(DIFFQUANT_COMPACT)
// Sixteen unrolled copies of everything would make the scalar kernels take a minute to compile.
#define INLINE inline
#define NOINLINE
#define LAMBDA_INLINE
#define UNROLL
#define PREFETCH(address) static_cast<void>(address)
#elif defined(_MSC_VER) && !defined(__clang__)
#define INLINE __forceinline
#define NOINLINE __declspec(noinline)
#define LAMBDA_INLINE
#define UNROLL
#define PREFETCH(address) _mm_prefetch(reinterpret_cast<const char*>(address), _MM_HINT_T1)
#include <xmmintrin.h>
#else
#define INLINE inline __attribute__((always_inline))
#define NOINLINE __attribute__((noinline))
#define LAMBDA_INLINE __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")
#define PREFETCH(address) __builtin_prefetch(address, 0, 2)
#endif

// Left to itself, GCC keeps second copies of integer sums, runs out of registers, and halves the speed of a product.
#if defined(__GNUC__) && !defined(__clang__) && defined(__x86_64__) && !defined(DIFFQUANT_COMPACT)
#define INNER_LOOP NOINLINE __attribute__((optimize("no-tree-coalesce-vars")))
#define PIN(value) __asm__("" : "+v"(value))
#else
#define INNER_LOOP NOINLINE
#define PIN(value) static_cast<void>(value)
#endif

// The address may lie past the end of its array, which is harmless for a prefetch but not for a pointer.
#define PREFETCH_AHEAD(address, bytes) \
  PREFETCH(reinterpret_cast<const void*>(reinterpret_cast<uintptr_t>(address) + (bytes)))
