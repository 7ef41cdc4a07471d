#!/usr/bin/env bash
# run [REPORT]: checks and times this machine's first GPU in under ten minutes,
# and writes one report, by default gpu-check.txt. It goes on after a failure,
# and then exits with 1. tools/gpu-check makes the archive that this is part of.
set -uo pipefail

report=$(realpath -- "${1:-gpu-check.txt}")
: >"$report" || exit
cd "$(dirname "$0")" || exit
root=$PWD
scratch=$(mktemp -d "${TMPDIR:-/var/tmp}/psa-gpu-check.XXXXXX") || exit
trap 'rm -rf "$scratch"' EXIT

# The sizes are Llama 3.1 8B's, but for a rehearsal on the stand-in.
seconds=580 patience=1 layers=32 kv_heads=8 short=32768 long=131072 streams=8 small_pool=8GiB
timing=(--rounds 3 --steps 8)
if [[ -e stand-in ]]; then
  seconds=3600 patience=8 layers=2 kv_heads=1 short=128 long=160 streams=2 small_pool=480KiB
  timing=(--rounds 1 --steps 1 --max-step-tokens 64 --max-context 192)
fi

libraries=$root/lib${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}
for home in "${CUDA_HOME:-}" "$(dirname "$(command -v nvcc || echo /)")/.." /usr/local/cuda; do
  [[ -n $home && -d $home ]] || continue
  libraries+=:$home/lib64:$home/lib
  PATH+=:$home/bin
done
# Only our programs get the libraries that were packed with them.
ours=(env "LD_LIBRARY_PATH=$libraries" PSA_REQUIRE_GPU=1 "TMPDIR=$scratch" "TEST_TMPDIR=$scratch")
psa=("${ours[@]}" "$root/cli/psa")
model=$scratch/model.gguf
text=$scratch/text.txt

failures=0
summary=
note() {
  printf -v line '%-8s %s\n' "$1" "$2"
  summary+=$line
  printf %s "$line"
}

# step NAME SECONDS COMMAND...: runs a command into the report, for at most that
# long.
step() {
  local name=$1 limit=$(($2 * patience)) start=$SECONDS status=0
  shift 2
  ((limit <= seconds - SECONDS)) || limit=$((seconds - SECONDS))
  if ((limit < 5)); then
    note "NO TIME" "$name"
    ((++failures))
    return
  fi
  printf '\n== %s\n' "$name" >>"$report"
  timeout --kill-after=3 "$limit" "$@" </dev/null >>"$report" 2>&1 || status=$?
  case $status in
    0) note passed "$name, in $((SECONDS - start)) s" ;;
    124 | 137) note TIMEOUT "$name, after $limit s" ;;
    *) note FAILED "$name, with status $status" ;;
  esac
  ((status == 0)) || ((++failures))
}

# speed NAME SECONDS FLAG...: times dense and progressive decode.
speed() {
  step "$1" "$2" "${psa[@]}" bench speed --model "$model" --data "$text" --device cuda \
    "${timing[@]}" "${@:3}"
}

{
  cat version
  echo "The limit in the tables of speed is the host's bandwidth, and not the GPU's."
  nvidia-smi || echo "nvidia-smi did not run"
} >>"$report" 2>&1

step doctor 60 "${psa[@]}" doctor --context "$long" --report "$scratch/doctor.json"
step "conformance suite" 60 "${ours[@]}" kernels/cuda/conformance_test --gtest_filter='*/Gpu'
step "whole models" 90 "${ours[@]}" worker/engine/cuda_engine_test --gtest_filter='*/Gpu'
if command -v compute-sanitizer >/dev/null && [[ ! -e stand-in ]]; then
  for tool in memcheck racecheck; do
    step "compute-sanitizer $tool" 40 "${ours[@]}" compute-sanitizer --tool "$tool" \
      --error-exitcode 1 kernels/cuda/conformance_test --gtest_filter='*Masked*/Gpu:*Plan*/Gpu:*Race*/Gpu:*Gathers*/Gpu'
  done
else
  note skipped "compute-sanitizer, which needs the toolkit and a GPU"
fi
step "writing a small model" 20 "${ours[@]}" bench/gpu_check/write_model 1 1 "$model" "$text"
step "serving with a killed worker" 45 ./kill_worker.sh "$model" "${psa[@]}"

step "writing the model" 45 "${ours[@]}" bench/gpu_check/write_model \
  "$layers" "$kv_heads" "$model" "$text"
speed "one stream, exact prefill" 90 --depths "$short,$long" --prefill exact
speed "one stream, progressive prefill" 90 --depths "$short,$long" --prefill progressive
# These need the KV and not its accuracy, so their prefill skips all that it may.
many=(--streams "$streams" --prefill progressive --prefill-threshold 0.01)
speed "$streams streams of $short" 70 --depths "$short" "${many[@]}"
speed "the same through a pool of $small_pool" 90 --depths "$short" "${many[@]}" \
  --pool-size "$small_pool"
speed "$streams streams of $long" 240 --depths "$long" "${many[@]}"

printf '\n== summary\n%s' "$summary" >>"$report"
echo "the report is $report"
((failures == 0))
