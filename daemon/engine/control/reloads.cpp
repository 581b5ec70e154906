#include "daemon/engine/control/reloads.hpp"

namespace treekey {

std::shared_ptr<const Reloads::Outcome> Reloads::request() {
  if (reading_ == nullptr) {
    reading_ = std::make_shared<Outcome>();
    io_.read_config();
    return reading_;
  }
  if (queued_ == nullptr) queued_ = std::make_shared<Outcome>();
  return queued_;
}

void Reloads::apply(LiveConfig config) {
  // This read may have seen the file of a peer that was cut off, before that file was deleted.
  peers_.reconfigure(std::move(config.identity), std::move(config.peers), cut_off_while_reading_,
                     suspended_while_reading_);
  access_.reconfigure(std::move(config.access));
  log::say(log::Level::info, "reloaded the configuration");
  end_read(std::nullopt);
}

void Reloads::refuse(const Error& error) {
  log::say(log::Level::error, "keeping the running configuration: {}", error.what());
  end_read(error);
}

void Reloads::cut_off(const std::string& peer) {
  if (reading_ != nullptr) {
    cut_off_while_reading_.insert(peer);
    request();  // the next read brings the peer back if it was changed, and not removed
  }
  peers_.remove(peer);
  ++changes_;
}

void Reloads::suspend(const std::string& peer) {
  if (reading_ != nullptr) suspended_while_reading_.insert(peer);
  peers_.suspend(peer);
}

void Reloads::report(v1::StatusReply& status) const {
  status.set_failed_reloads(failures_);
  status.set_reload_error(latest_error_);
}

void Reloads::end_read(std::optional<Error> failure) {
  assert(reading_ != nullptr);
  if (failure) ++failures_;
  latest_error_ = failure ? failure->what() : "";
  *reading_ = {.ended = true, .failure = std::move(failure)};
  cut_off_while_reading_.clear();
  suspended_while_reading_.clear();
  ++changes_;
  reading_ = std::exchange(queued_, nullptr);
  if (reading_ != nullptr) io_.read_config();
}

}  // namespace treekey
