#ifndef PSA_KVSTORE_CLIENT_GRPC_LINK_H_
#define PSA_KVSTORE_CLIENT_GRPC_LINK_H_

#include <memory>
#include <string>

#include "kvstore/client/store_link.h"

namespace psa::kvstore {

// A link to pool `pool` of the kvstore that listens on `socket_name`. Open
// waits some seconds for that to start, and for the pool's last holder to be
// gone.
std::unique_ptr<StoreLink> NewKvStoreClient(const std::string& socket_name,
                                            int pool = 0);

}  // namespace psa::kvstore

#endif  // PSA_KVSTORE_CLIENT_GRPC_LINK_H_
