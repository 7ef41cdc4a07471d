#ifndef PSA_KVSTORE_LOCAL_SLOT_SOURCE_H_
#define PSA_KVSTORE_LOCAL_SLOT_SOURCE_H_

#include <memory>

#include "kvstore/slot_source.h"

namespace psa {

// A pool in this process, for tools that run no kvstore. 0 bytes sizes it by
// what is free.
std::unique_ptr<SlotSource> NewLocalSlotSource(int64_t pool_bytes);

}  // namespace psa

#endif  // PSA_KVSTORE_LOCAL_SLOT_SOURCE_H_
