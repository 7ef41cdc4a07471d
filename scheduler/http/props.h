#ifndef PSA_SCHEDULER_HTTP_PROPS_H_
#define PSA_SCHEDULER_HTTP_PROPS_H_

#include <string>

#include "scheduler/api/api.h"

namespace psa::scheduler {

// The body of /props, with those of llama.cpp's fields that apply here.
std::string PropsJson(const Api& api);

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_HTTP_PROPS_H_
