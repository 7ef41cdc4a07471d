#!/usr/bin/env bash
# kill_worker.sh MODEL PSA...: serves on the GPU, kills the worker in the middle
# of a reply, and checks that the reply is the one that an unharmed worker gave.
set -euo pipefail
model=$1
psa=("${@:2}")
log=$model.log

"${psa[@]}" serve --model "$model" --device cuda --port 0 --grpc-port 0 --pool-size 64MiB \
  --max-context 1024 >"$log" 2>&1 &
server=$!
trap 'kill "$server"; wait "$server" || true; cat "$log"' EXIT
until url=$(grep -om1 'http://127[0-9.:]*' "$log"); do
  kill -0 "$server"
  sleep 0.2
done

tokens=512
[[ ! -e stand-in ]] || tokens=12
ask() {
  "${psa[@]}" generate --server "$url" --raw --prompt abc --temperature 0 --ignore-eos \
    --max-tokens "$tokens"
}
ask >"$model.expected"
worker=
read -ra children <"/proc/$server/task/$server/children" || true
for child in "${children[@]}"; do
  ! grep -qzx worker "/proc/$child/cmdline" || worker=$child
done
ask >"$model.resumed" &
client=$!
until [[ -s $model.resumed ]]; do kill -0 "$client"; done
kill -KILL "$worker"
wait "$client"
cmp "$model.expected" "$model.resumed"
ask | cmp "$model.expected" -
echo "a new worker gave the same reply"
