#!/usr/bin/env bash
# A compiler that keeps its objects in $OBJECTS, so that several installs of the same sources cost one compilation.
set -euo pipefail
[[ " $* " =~ \ -o\ ([^ ]+\.o)\ .*\ -MF\ ([^ ]+) ]] || exec c++ "$@"
object=${BASH_REMATCH[1]} dependencies=${BASH_REMATCH[2]}
kept=$OBJECTS/$( (echo "$object" && find ../binding.gyp ../kernels -type f | sort | xargs cat) | sha256sum | cut -c-32)
if [ -f "$kept" ]; then
  cp "$kept" "$object" && echo "$object:" >"$dependencies"
else
  c++ "$@" && cp "$object" "$kept"
fi
