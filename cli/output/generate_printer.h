#ifndef PSA_CLI_OUTPUT_GENERATE_PRINTER_H_
#define PSA_CLI_OUTPUT_GENERATE_PRINTER_H_

#include <chrono>
#include <optional>

#include "psa/v1/generation.pb.h"

namespace psa::cli {

// Shows one reply as it arrives: its text on standard output, and its thoughts,
// prefill progress and speeds on standard error. Progress is shown only on a
// terminal, where control characters in the text are also escaped.
class ReplyPrinter {
 public:
  // Without `show_text`, only progress and speeds are shown.
  explicit ReplyPrinter(bool show_text);

  // Returns false once standard output can no longer be written.
  bool Show(const v1::GenerateStreamResponse& event);

  // Ends the line that the reply or its progress left open.
  void Finish();

  void ShowSpeeds(const v1::Summary& summary) const;

 private:
  void ShowProgress(const v1::PrefillProgress& progress);
  void ClearProgress();
  void EndThoughts();

  const bool show_text_;
  const bool output_is_terminal_;
  const bool errors_is_terminal_;
  // The first report of progress, from which its speed is measured.
  std::optional<std::chrono::steady_clock::time_point> first_progress_time_;
  int first_progress_tokens_ = 0;
  bool progress_shown_ = false;
  bool thoughts_open_ = false;
  bool line_open_ = false;
};

}  // namespace psa::cli

#endif  // PSA_CLI_OUTPUT_GENERATE_PRINTER_H_
