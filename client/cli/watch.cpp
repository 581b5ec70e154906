// `treekey watch`: passes each new current key to standard output, a file or a command.

#include <poll.h>
#include <unistd.h>

#include <charconv>
#include <csignal>

#include "client/cli/hook.hpp"
#include "client/os/signals.hpp"
#include "common/util/fail.hpp"
#include "common/util/text.hpp"
#include "common/util/users.hpp"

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

WriteOptions file_options(const Arguments& arguments) {
  WriteOptions options{.mode =
                           parse_mode(arguments.mode.value_or(arguments.group ? "640" : "600"))};
  if (!arguments.group) return options;
  if (!arguments.out) reject("--group is for the file of --out; name one");
  const std::optional<gid_t> group = find_group(*arguments.group);
  if (!group) reject(R"(there is no group {}; "getent group" lists them)", quote(*arguments.group));
  options.owner = Owner{geteuid(), *group};
  return options;
}

/// Where the keys go.
class Sink {
 public:
  explicit Sink(const Arguments& arguments)
      : arguments_(arguments), options_(file_options(arguments)), hook_(arguments) {
    if (arguments.command.empty() && (arguments.on_expiry || arguments.command_timeout)) {
      reject("--on-expiry and --command-timeout are for a command; give one after --");
    }
    if (!arguments.out) return;
    file_ = expand_home(*arguments.out);
    try {
      check_replaceable(*file_);
    } catch (const Error& error) {
      reject("{}, or leave out --out and redirect standard output", error.what());
    }
  }

  void changed(const std::optional<Key>& key) {
    hook_.changed(key);
    Text text;
    if (key) append_key(text, *key, arguments_.format);
    if (!file_) {
      if (arguments_.command.empty()) unprinted_ = std::move(text);
    } else if (key) {
      write_file(*file_, text, options_);
    } else {
      check_replaceable(*file_);
      if (unlink(file_->c_str()) == 0 || errno == ENOENT) return;
      fail(ErrorCode::failed, "cannot remove {}: {}", printable(file_->string()), errno_text());
    }
  }

  void tend() {
    hook_.tend();
    // A pipe that polls as writable takes a key without blocking.
    pollfd room{STDOUT_FILENO, POLLOUT, 0};
    if (unprinted_.empty() || poll(&room, 1, 0) <= 0) return;
    if ((room.revents & POLLERR) != 0) die_of(SIGPIPE);
    print(std::exchange(unprinted_, {}));
  }

  /// No key will follow.
  void close() {
    changed(std::nullopt);
    hook_.finish();
  }

 private:
  const Arguments& arguments_;
  WriteOptions options_;
  std::optional<Path> file_;
  Text unprinted_;
  Hook hook_;
};

/// Watcher::wait(), except that the key goes when its peer does.
bool wait_for_change(Watcher& watcher, Sink& sink) {
  try {
    return watcher.wait(poll_interval);
  } catch (const Error&) {
    if (watcher.key()) sink.close();
    throw;
  }
}

void follow(const Arguments& arguments) {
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
    // With no key at the start, whatever an earlier run has left is stale.
    if (changed || (!away && !reached)) sink.changed(watcher.key());
    if (changed && !watcher.key()) {
      note("the key has expired with no replacement; waiting for a new one");
    }
    reached = reached || !away;
    sink.tend();
  }
}

}  // namespace

void watch(const Arguments& arguments) {
  follow(arguments);
  obey_stop_signal();
}

}  // namespace treekey::cli
