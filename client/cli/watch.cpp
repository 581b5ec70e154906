// `treekey watch`: passes each new current key to standard output, a file or a command.

#include <unistd.h>

#include <charconv>

#include "client/cli/output.hpp"
#include "client/cli/process.hpp"
#include "common/util/clock.hpp"
#include "common/util/fail.hpp"
#include "common/util/text.hpp"

namespace treekey::cli {
namespace {

/// How soon a signal, or the end of the command, is noticed.
constexpr std::chrono::milliseconds poll_interval(200);

mode_t parse_mode(std::string_view text) {
  mode_t mode = 0;
  const auto [end, error] = std::from_chars(text.begin(), text.end(), mode, 8);
  if (error != std::errc() || end != text.end() || mode > 0777) {
    reject("--mode {} is not a file mode; write one in octal, like 0640", quote(text));
  }
  return mode;
}

/// Where the keys go.
class Sink {
 public:
  explicit Sink(const Arguments& arguments)
      : arguments_(arguments), mode_(parse_mode(arguments.mode)) {}

  void deliver(const Key& key) {
    if (arguments_.out) write_file(*arguments_.out, render(key), {.mode = mode_});
    if (!arguments_.out && arguments_.command.empty()) print(render(key));
    command_due_ = !arguments_.command.empty();
  }

  void withdraw() const {
    if (arguments_.out && unlink(arguments_.out->c_str()) != 0 && errno != ENOENT) {
      fail(ErrorCode::failed, "cannot remove {}: {}", printable(*arguments_.out), errno_text());
    }
  }

  /// Runs the command once at a time. After a slow run, the next gets the newest key.
  void tend_command(const std::optional<Key>& key) {
    if (child_ && child_->running()) return;
    if (child_ && !child_->failure().empty()) {
      note(fmt::format("{} {}", quote(arguments_.command.front()), child_->failure()));
    }
    child_.reset();
    if (!std::exchange(command_due_, false) || !key) return;
    child_.emplace(arguments_.command, render(*key),
                   std::vector{"TREEKEY_KEY_ID=" + key->id, "TREEKEY_PEER=" + key->peer});
  }

 private:
  [[nodiscard]] Text render(const Key& key) const {
    Text text;
    append_key(text, key, arguments_.format);
    return text;
  }

  const Arguments& arguments_;
  mode_t mode_;
  bool command_due_ = false;
  std::optional<Child> child_;
};

/// Watcher::wait(), except that the file goes when its peer does.
bool wait_for_change(Watcher& watcher, const Sink& sink) {
  try {
    return watcher.wait(poll_interval);
  } catch (const Error&) {
    if (watcher.key()) sink.withdraw();
    throw;
  }
}

}  // namespace

void watch(const Arguments& arguments) {
  Sink sink(arguments);
  Watcher watcher(arguments.client, arguments.peer, arguments.key);
  catch_stop_signals();
  const Time first_contact_by = BootClock::now() + arguments.client.timeout;
  bool reached = false;
  bool away = false;
  while (!stop_requested()) {
    const bool changed = wait_for_change(watcher, sink);
    if (away != !watcher.outage().empty()) {
      away = !away;
      note(away ? watcher.outage() + " (waiting for it)" : "the daemon is back");
    }
    if (away && !reached && BootClock::now() >= first_contact_by) {
      throw Error(ErrorCode::unreachable, watcher.outage());
    }
    if (changed && watcher.key()) {
      sink.deliver(*watcher.key());
    } else if (changed) {
      sink.withdraw();
      note("the key has expired with no replacement; waiting for a new one");
    } else if (!away && !reached) {
      sink.withdraw();  // there is no current key, so a file from an earlier run is stale
    }
    reached = reached || !away;
    sink.tend_command(watcher.key());
  }
}

}  // namespace treekey::cli
