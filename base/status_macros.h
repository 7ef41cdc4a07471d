#ifndef PSA_BASE_STATUS_MACROS_H_
#define PSA_BASE_STATUS_MACROS_H_

#include <utility>

#include "absl/status/status.h"
#include "absl/status/statusor.h"

// Returns from the enclosing function if `expression` is an error.
#define PSA_RETURN_IF_ERROR(expression)                           \
  do {                                                            \
    if (absl::Status psa_status = (expression); !psa_status.ok()) \
      return psa_status;                                          \
  } while (false)

// Moves the value of a StatusOr into `target`, which may be a declaration, or
// returns its error from the enclosing function.
#define PSA_ASSIGN_OR_RETURN(target, expression) \
  PSA_ASSIGN_VIA(PSA_PASTE(psa_result_, __LINE__), target, expression)

// NOLINTBEGIN(bugprone-macro-parentheses): the arguments are declarations.
#define PSA_ASSIGN_VIA(result, target, expression) \
  auto result = (expression);                      \
  if (!result.ok()) return result.status();        \
  target = *std::move(result)
// NOLINTEND(bugprone-macro-parentheses)
#define PSA_PASTE(a, b) PSA_PASTE_EXPANDED(a, b)
#define PSA_PASTE_EXPANDED(a, b) a##b

#endif  // PSA_BASE_STATUS_MACROS_H_
