#include "cli/bench_command.h"
#include "cli/chat_command.h"
#include "cli/command.h"
#include "cli/eval_command.h"
#include "cli/generate_command.h"
#include "cli/kvstore_command.h"
#include "cli/scheduler_command.h"
#include "cli/serve_command.h"
#include "cli/worker_command.h"

int main(int argc, char** argv) {
  psa::Command root(
      "psa", "A long-context LLM server with progressive sparse attention");
  psa::AddServeCommand(root);
  psa::AddGenerateCommand(root);
  psa::AddChatCommand(root);
  psa::AddEvalCommand(root);
  psa::AddBenchCommand(root);
  psa::AddSchedulerCommand(root);
  psa::AddWorkerCommand(root);
  psa::AddKvStoreCommand(root);
  return root.Main(argc, argv);
}
