#ifndef PSA_SUPERVISOR_STOP_SIGNALS_H_
#define PSA_SUPERVISOR_STOP_SIGNALS_H_

#include <sys/signalfd.h>

#include <csignal>

#include "base/file_descriptor.h"

namespace psa::supervisor {

// Turns SIGINT and SIGTERM from the end of the process into an event to wait
// for. Make it before any thread starts, or that thread would take them.
class StopSignals {
 public:
  StopSignals() {
    sigset_t signals;
    sigemptyset(&signals);
    sigaddset(&signals, SIGINT);
    sigaddset(&signals, SIGTERM);
    pthread_sigmask(SIG_BLOCK, &signals, nullptr);
    fd_ = FileDescriptor(signalfd(-1, &signals, SFD_CLOEXEC));
  }

  // Readable once a signal has come.
  int fd() const { return fd_.get(); }

  // Takes the next signal, and returns its number.
  int Wait() const {
    signalfd_siginfo received = {};
    TEMP_FAILURE_RETRY(read(fd(), &received, sizeof(received)));
    return static_cast<int>(received.ssi_signo);
  }

 private:
  FileDescriptor fd_;
};

}  // namespace psa::supervisor

#endif  // PSA_SUPERVISOR_STOP_SIGNALS_H_
