# The addon is built for the baseline CPU. Only the files in kernels/native/isa get more, and dispatch.cc guards them.
# Contraction is off so that every instruction set rounds alike.
{
  "target_defaults": {
    "cflags_cc": ["-std=c++17", "-O3", "-fPIC", "-ffp-contract=off", "-fno-math-errno", "-fno-strict-aliasing", "-fvisibility=hidden"],
    "cflags_cc!": ["-fno-exceptions"],
    "cflags!": ["-fno-omit-frame-pointer"],
    "defines": ["NAPI_VERSION=8"],
    "xcode_settings": {
      "CLANG_CXX_LANGUAGE_STANDARD": "c++17",
      "GCC_ENABLE_CPP_EXCEPTIONS": "YES",
      "GCC_OPTIMIZATION_LEVEL": "3",
      "MACOSX_DEPLOYMENT_TARGET": "11.0",
      "OTHER_CPLUSPLUSFLAGS": ["-ffp-contract=off", "-fno-strict-aliasing"]
    },
    "msvs_settings": {"VCCLCompilerTool": {"ExceptionHandling": 1, "AdditionalOptions": ["/std:c++17", "/utf-8"]}}
  },
  "targets": [
    {
      "target_name": "diffquant",
      "sources": [
        "kernels/native/binding/addon.cc",
        "kernels/native/binding/call.cc",
        "kernels/native/binding/operators.cc",
        "kernels/native/binding/products.cc",
        "kernels/native/binding/training.cc",
        "kernels/native/binding/weights.cc",
        "kernels/native/code_packing.cc",
        "kernels/native/dispatch.cc",
        "kernels/native/doubles.cc",
        "kernels/native/log2_planes.cc",
        "kernels/native/quantile.cc",
        "kernels/native/workers.cc"
      ],
      "dependencies": ["scalar"],
      "conditions": [
        ["target_arch=='x64'", {"dependencies": ["avx2", "avx_vnni", "avx512_vnni"]}],
        ["target_arch=='arm64' and OS!='win'", {"dependencies": ["neon"]}]
      ]
    },
    {
      "target_name": "scalar",
      "type": "static_library",
      "sources": ["kernels/native/isa/scalar.cc"],
      "cflags_cc!": ["-O3"],
      "cflags_cc": ["-O2"]
    }
  ],
  "conditions": [
    ["target_arch=='x64'", {
      "targets": [
        {
          "target_name": "avx2",
          "type": "static_library",
          "sources": ["kernels/native/isa/avx2.cc"],
          "cflags_cc": ["-mavx2", "-mfma", "-mtune=skylake"],
          "xcode_settings": {"OTHER_CPLUSPLUSFLAGS": ["-mavx2", "-mfma"]},
          "msvs_settings": {"VCCLCompilerTool": {"AdditionalOptions": ["/arch:AVX2"]}}
        },
        {
          "target_name": "avx_vnni",
          "type": "static_library",
          "sources": ["kernels/native/isa/avx_vnni.cc"],
          "cflags_cc": ["-mavx2", "-mfma", "-mavxvnni", "-mtune=skylake"],
          "xcode_settings": {"OTHER_CPLUSPLUSFLAGS": ["-mavx2", "-mfma", "-mavxvnni"]},
          "msvs_settings": {"VCCLCompilerTool": {"AdditionalOptions": ["/arch:AVX2"]}}
        },
        {
          "target_name": "avx512_vnni",
          "type": "static_library",
          "sources": ["kernels/native/isa/avx512_vnni.cc"],
          # GCC 12 warns about its own AVX-512 headers.
          "cflags_cc": ["-march=cascadelake", "-Wno-maybe-uninitialized", "-Wno-uninitialized"],
          "xcode_settings": {"OTHER_CPLUSPLUSFLAGS": ["-march=cascadelake"]},
          "msvs_settings": {"VCCLCompilerTool": {"AdditionalOptions": ["/arch:AVX512"]}}
        }
      ]
    }],
    ["target_arch=='arm64' and OS!='win'", {
      "targets": [
        {
          "target_name": "neon",
          "type": "static_library",
          "sources": ["kernels/native/isa/neon.cc"],
          "cflags_cc": ["-march=armv8.2-a+dotprod"]
        }
      ]
    }]
  ]
}
