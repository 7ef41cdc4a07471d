#ifndef PSA_KVSTORE_CLIENT_LOCAL_LINK_H_
#define PSA_KVSTORE_CLIENT_LOCAL_LINK_H_

#include <memory>

#include "absl/status/statusor.h"
#include "kvstore/client/store_link.h"
#include "kvstore/daemon/store_options.h"

namespace psa::kvstore {

class Store;

// A link to a store in this process, for tools that run no kvstore.
std::unique_ptr<StoreLink> NewLocalLink(std::shared_ptr<Store> store,
                                        int pool = 0);

// The same, with a store of its own.
absl::StatusOr<std::unique_ptr<StoreLink>> NewLocalLink(
    const StoreOptions& options);

}  // namespace psa::kvstore

#endif  // PSA_KVSTORE_CLIENT_LOCAL_LINK_H_
