#include "client/cli/hook.hpp"

#include <algorithm>
#include <csignal>
#include <thread>

#include "client/os/signals.hpp"
#include "common/util/fail.hpp"
#include "common/util/text.hpp"

namespace treekey::cli {
namespace {

using namespace std::chrono_literals;

constexpr Duration shortest_pause = 1s;
constexpr Duration longest_pause = 30s;
/// The first warning comes after this, or when a change must wait. Later ones come ever more
/// rarely.
constexpr Duration usual_run = 10s;
/// Between SIGTERM and SIGKILL.
constexpr Duration time_to_stop = 2s;

}  // namespace

void Hook::changed(const std::optional<Key>& key) {
  input_ = {};
  if (key) {
    append_key(input_, *key, arguments_.format);
    key_id_ = key->id;
    peer_ = key->peer;
  }
  const bool wanted = !arguments_.command.empty() && (key || arguments_.on_expiry);
  due_ = wanted ? std::optional(Time()) : std::nullopt;
  pause_ = shortest_pause;
  if (!std::exchange(outdated_, true)) warn_at_ = std::min(warn_at_, started_ + shortest_pause);
}

void Hook::tend() {
  const Time now = BootClock::now();
  if (child_ && child_->running()) return watch_over(now);
  if (child_) {
    if (timed_out_) child_->signal(SIGKILL);  // for whatever it has started
    const std::string how = timed_out_ ? "was stopped at --command-timeout" : child_->failure();
    child_.reset();
    if (!how.empty()) failed(fmt::format("{} {}", quote(arguments_.command.front()), how), now);
  }
  if (due_ && now >= *due_) start(now);
}

void Hook::finish() {
  finishing_ = true;
  for (tend(); child_ && !stop_requested(); tend()) std::this_thread::sleep_for(20ms);
}

void Hook::start(Time now) {
  due_.reset();
  outdated_ = timed_out_ = false;
  started_ = now;
  warn_at_ = now + usual_run;
  const std::vector<std::string> variables{
      "TREEKEY_KEY_ID=" + key_id_, "TREEKEY_PEER=" + peer_,
      input_.empty() ? "TREEKEY_EVENT=expired" : "TREEKEY_EVENT=key"};
  try {
    child_.emplace(arguments_.command, input_, variables, arguments_.command_timeout.has_value());
    ever_started_ = true;
  } catch (const Error& error) {
    if (!ever_started_) throw;  // a mistake in the command line; later, perhaps an upgrade
    failed(error.what(), now);
  }
}

void Hook::watch_over(Time now) {
  const Duration taken = now - started_;
  if (const std::optional<Duration>& limit = arguments_.command_timeout; limit && taken >= *limit) {
    if (!std::exchange(timed_out_, true)) child_->signal(SIGTERM);
    if (taken >= *limit + time_to_stop) child_->signal(SIGKILL);
  } else if (now >= warn_at_) {
    warn_at_ = now + std::max(taken, usual_run);
    note(
        fmt::format("{} is still running after {}, and hears of no change until it ends; "
                    "--command-timeout bounds that",
                    quote(arguments_.command.front()), format_duration(taken)));
  }
}

void Hook::failed(const std::string& how, Time now) {
  if (outdated_ || finishing_) return note(how);
  note(fmt::format("{}; running it again in {}", how, format_duration(pause_)));
  due_ = now + pause_;
  pause_ = std::min(2 * pause_, longest_pause);
}

}  // namespace treekey::cli
