#!/usr/bin/env bash
# Holds every instruction set to the scalar kernels: natively under the sanitizers, x86's through SIMDe whatever the
# CPU, and NEON under QEMU. It also fuzzes the addon's arguments under the sanitizers, for FUZZ_SECONDS,
# and looks for data races in the thread pool.
# On Debian x86-64 it needs: g++-aarch64-linux-gnu libsimde-dev qemu-user.
set -euo pipefail
cd "$(dirname "$0")/../.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# build NAME "COMPILER AND FLAGS" "ISA FLAGS"...
build() {
  local name=$1 compiler="$2 -std=c++17 -ffp-contract=off -fno-strict-aliasing -pthread -w"
  shift 2
  mkdir "$work/$name"
  for isa in scalar "$@"; do
    echo "$compiler ${isa#"${isa%% *}"} -c kernels/native/isa/${isa%% *}.cc -o $work/$name/${isa%% *}.o"
  done | xargs -P "$(nproc)" -I{} sh -c {}
  $compiler test/native/conformance.cc kernels/native/{code_packing,dispatch,log2_planes,quantile,workers}.cc "$work/$name"/*.o -o "$work/$name/run"
}

# expect PATTERN COMMAND...: the run passes, covers the named instruction sets, and agrees with the earlier runs.
expect() {
  "${@:2}" | tee "$work/output"
  grep -Eq "^checked $1\$" "$work/output"
  grep '^checksum' "$work/output" >>"$work/checksums"
  [ "$(sort -u "$work/checksums" | wc -l)" = 1 ]
}

g++ -std=c++17 -O1 -pthread -fsanitize=thread test/native/pool.cc kernels/native/workers.cc -o "$work/pool"
timeout 120 "$work/pool"

sanitizing="g++ -Og -fPIC -DDIFFQUANT_COMPACT -fsanitize=address,undefined -fno-sanitize-recover=all"
build sanitized "$sanitizing" "avx2 -mavx2 -mfma" "avx_vnni -mavx2 -mfma -mavxvnni" "avx512_vnni -march=cascadelake"
expect 'scalar.*' "$work/sanitized/run"

$sanitizing -std=c++17 -fno-strict-aliasing -shared -DNAPI_VERSION=8 -I"$(dirname "$(realpath "$(command -v node)")")/../include/node" \
  kernels/native/binding/*.cc kernels/native/*.cc "$work/sanitized"/*.o -o "$work/sanitized.node"
ASAN_OPTIONS=detect_leaks=0 LD_PRELOAD="$(g++ -print-file-name=libasan.so) $(g++ -print-file-name=libstdc++.so)" \
  node --import=tsx test/fuzz/run.ts addon --addon "$work/sanitized.node" --seconds "${FUZZ_SECONDS:-15}"

simde="-mavx2 -mfma -include test/native/emulated_x86.h"
build emulated "g++ -O1 -DDIFFQUANT_COMPACT -DDIFFQUANT_EMULATE_X86" "avx2 -mavx2 -mfma" "avx_vnni $simde" "avx512_vnni $simde"
expect 'scalar avx2 avx-vnni avx512-vnni' "$work/emulated/run"

build arm "aarch64-linux-gnu-g++ -O2 -static" "neon -march=armv8.2-a+dotprod"
expect 'scalar neon' qemu-aarch64 -cpu max "$work/arm/run"
expect 'scalar' qemu-aarch64 -cpu cortex-a53 "$work/arm/run"

# The addon itself must load and run on a CPU from before AVX.
qemu-x86_64 -cpu Nehalem "$(command -v node)" -e '
  const addon = require("./prebuilds/linux-x64/diffquant.node");
  const out = new Float32Array(1);
  addon.reduce(Float64Array.of(0, 1, 3, ...Array(29).fill(1)), Float32Array.of(1, 2, 3), out);
  assert.deepStrictEqual([addon.instructionSets(), out[0]], [["scalar"], 6]);
  console.log("the addon runs on a baseline x86-64 CPU");'
