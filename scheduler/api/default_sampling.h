#ifndef PSA_SCHEDULER_API_DEFAULT_SAMPLING_H_
#define PSA_SCHEDULER_API_DEFAULT_SAMPLING_H_

#include "model/config.h"
#include "psa/v1/decoding.pb.h"

namespace psa::scheduler {

// Leaves out, with a warning, any value that a request could not give.
v1::SamplingOptions DefaultSampling(const model::SamplingDefaults& model);

// Fills in what `request` leaves unset.
v1::SamplingOptions WithDefaults(const v1::SamplingOptions& request,
                                 v1::SamplingOptions defaults);

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_API_DEFAULT_SAMPLING_H_
