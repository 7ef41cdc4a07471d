#!/usr/bin/env bash
# embed.sh FILE...: prints the C++ that defines files.h for these files.
set -euo pipefail

echo '#include "scheduler/page/files.h"'
echo 'std::span<const psa::scheduler::PageFile> psa::scheduler::PageFiles() {'
echo 'static constexpr PageFile kFiles[] = {'
for file; do
  echo "{\"${file##*/}\", {"
  od -An -v -tx1 "$file" | sed 's/ /\\x/g; s/.*/"&"/'
  echo ", $(wc -c <"$file")}},"
done
echo '}; return kFiles; }'
