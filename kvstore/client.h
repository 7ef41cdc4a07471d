#ifndef PSA_KVSTORE_CLIENT_H_
#define PSA_KVSTORE_CLIENT_H_

#include <memory>
#include <string>

#include "kvstore/slot_source.h"

namespace psa {

// The pool of the kvstore that listens on `socket_name`. Open waits some
// seconds for that to start, takes the lease and maps the memory. The lease
// ends with this object, or with the process.
std::unique_ptr<SlotSource> NewKvStoreClient(const std::string& socket_name);

}  // namespace psa

#endif  // PSA_KVSTORE_CLIENT_H_
