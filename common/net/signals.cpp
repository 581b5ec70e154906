#include "common/net/signals.hpp"

#include <csignal>

namespace treekey {
namespace {

void mask_sighup(int how) {
  sigset_t signals;
  sigemptyset(&signals);
  sigaddset(&signals, SIGHUP);
  pthread_sigmask(how, &signals, nullptr);
}

}  // namespace

void ServerSignals::hold_sighup() { mask_sighup(SIG_BLOCK); }

ServerSignals::ServerSignals(asio::io_context& context, std::function<void()> reload,
                             std::function<void()> stop)
    : reload_signal_(context, SIGHUP),
      stop_signals_(context, SIGTERM, SIGINT),
      reload_(std::move(reload)) {
  stop_signals_.async_wait([this, on_stop = std::move(stop)](const SocketError& cancelled, int) {
    if (cancelled) return;
    stopped_ = true;
    reload_signal_.cancel();
    on_stop();
  });
  wait_for_sighup();
  mask_sighup(SIG_UNBLOCK);
}

void ServerSignals::wait_for_sighup() {
  reload_signal_.async_wait([this](const SocketError& cancelled, int) {
    if (cancelled || stopped_) return;
    reload_();
    wait_for_sighup();
  });
}

}  // namespace treekey
