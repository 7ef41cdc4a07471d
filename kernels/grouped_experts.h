#ifndef PSA_KERNELS_GROUPED_EXPERTS_H_
#define PSA_KERNELS_GROUPED_EXPERTS_H_

#include <memory>

#include "kernels/backend.h"

namespace psa::kernels {

// Experts on any back end. The host chooses them, and sorts the visits so that
// each expert multiplies all its rows at once.
std::unique_ptr<Experts> NewGroupedExperts(Backend& backend, ExpertLayer layer);

}  // namespace psa::kernels

#endif  // PSA_KERNELS_GROUPED_EXPERTS_H_
