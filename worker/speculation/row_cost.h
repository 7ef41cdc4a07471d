#ifndef PSA_WORKER_SPECULATION_ROW_COST_H_
#define PSA_WORKER_SPECULATION_ROW_COST_H_

namespace psa::worker {

// Learns what a row adds to the time of a decode step. A step of n rows is
// taken to cost 1 + share * (n - 1) steps of one row. Only neighbouring steps
// are compared, since contexts grow and the machine's speed drifts.
class RowCost {
 public:
  // Tells of a step that only decoded.
  void Observe(int sequences, int rows, double seconds);

  double share() const { return share_; }
  // The cost of a step, in steps of one row.
  double Of(int rows) const { return 1 + share_ * (rows - 1); }

 private:
  struct Step {
    int sequences = 0;
    int rows = 0;
    double seconds = 0;
  };

  double share_ = 0.3;
  Step last_;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_SPECULATION_ROW_COST_H_
