#ifndef PSA_CLI_OUTPUT_WELCOME_H_
#define PSA_CLI_OUTPUT_WELCOME_H_

#include <cstdint>
#include <string>

#include "psa/v1/admin.pb.h"

namespace psa::cli {

struct StartedServer {
  // HOST:PORT, where HTTP listens.
  std::string address;
  bool has_tls = false;
  bool has_api_key = false;
  bool has_chat_template = false;
  bool has_page = false;
  int64_t model_bytes = 0;
  v1::GetStatusResponse status;
};

// The lines that end the start of `psa serve`: what it serves, and how to try
// it.
std::string Welcome(const StartedServer& server);

}  // namespace psa::cli

#endif  // PSA_CLI_OUTPUT_WELCOME_H_
