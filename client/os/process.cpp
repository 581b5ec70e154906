#include "client/os/process.hpp"

#include <fcntl.h>
#include <poll.h>
#include <spawn.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <csignal>

#include "client/os/signals.hpp"
#include "common/util/fail.hpp"
#include "common/util/text.hpp"

namespace treekey {
namespace {

struct Pipe {
  Pipe() {
    std::array<int, 2> ends{};
    if (pipe2(ends.data(), O_CLOEXEC) != 0) fail(ErrorCode::failed, "no pipe: {}", errno_text());
    reader = Descriptor(ends[0]);
    writer = Descriptor(ends[1]);
  }
  Descriptor reader;
  Descriptor writer;
};

void make_nonblocking(const Descriptor& end) {
  if (fcntl(end.get(), F_SETFL, O_NONBLOCK) != 0)
    fail(ErrorCode::failed, "no pipe: {}", errno_text());
}

/// A pipe that already holds all of `content`, so a command that never reads blocks nobody.
Descriptor filled_pipe(ByteView content) {
  Pipe pipe;
  if (!write_all(pipe.writer.get(), content)) fail(ErrorCode::failed, "no pipe: {}", errno_text());
  return std::move(pipe.reader);
}

std::vector<char*> pointers(const std::vector<std::string>& texts) {
  std::vector<char*> list;
  list.reserve(texts.size() + 1);
  for (const std::string& text : texts) list.push_back(const_cast<char*>(text.c_str()));
  list.push_back(nullptr);
  return list;
}

std::vector<std::string> environment_with(const std::vector<std::string>& variables) {
  std::vector<std::string> all = variables;
  for (char** entry = environ; *entry != nullptr; ++entry) {
    const std::string_view inherited = *entry;
    const std::string_view name = inherited.substr(0, inherited.find('=') + 1);
    const auto replaces = [&](const std::string& own) { return own.starts_with(name); };
    if (std::ranges::none_of(variables, replaces)) all.emplace_back(inherited);
  }
  return all;
}

/// Starts a command with `streams` as its descriptors 0, 1 and so on. Returns 0 or an errno.
int spawn(pid_t& id, const std::vector<std::string>& command, std::initializer_list<int> streams,
          const std::vector<std::string>& variables, bool group) {
  // Where SIGCHLD is ignored, which a process can inherit, the kernel discards every exit status.
  static_cast<void>(std::signal(SIGCHLD, SIG_DFL));
  const std::vector<std::string> environment = environment_with(variables);
  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  int number = 0;
  for (const int stream : streams) posix_spawn_file_actions_adddup2(&actions, stream, number++);
  posix_spawnattr_t attributes;
  posix_spawnattr_init(&attributes);
  if (group) posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETPGROUP);
  const int error = posix_spawnp(&id, command.front().c_str(), &actions, &attributes,
                                 pointers(command).data(), pointers(environment).data());
  posix_spawnattr_destroy(&attributes);
  posix_spawn_file_actions_destroy(&actions);
  return error;
}

std::string describe_failure(int status) {
  if (WIFSIGNALED(status)) return fmt::format("was ended by signal {}", WTERMSIG(status));
  return status == 0 ? "" : fmt::format("exited with status {}", WEXITSTATUS(status));
}

/// Reads a pipe into `text` until its writers have gone. False if the deadline came first.
bool drain(const Descriptor& pipe, WipedVector<char>& text, Time deadline) {
  WipedVector<char> piece(4096);
  while (BootClock::now() < deadline) {
    pollfd wanted{pipe.get(), POLLIN, 0};
    if (poll(&wanted, 1, static_cast<int>(to_milliseconds(deadline - BootClock::now()))) <= 0) {
      continue;
    }
    const ssize_t count = read(pipe.get(), piece.data(), piece.size());
    if (count == 0) return true;
    if (count > 0) text.insert(text.end(), piece.begin(), piece.begin() + count);
  }
  return false;
}

}  // namespace

Child::Child(const std::vector<std::string>& command, ByteView input,
             const std::vector<std::string>& variables, bool group)
    : Child(command, filled_pipe(input), variables, group) {}

Child::Child(const std::vector<std::string>& command, const Descriptor& input,
             const std::vector<std::string>& variables, bool group)
    : group_(group) {
  const int error = spawn(id_, command, {input.get()}, variables, group);
  if (error != 0) {
    reject("cannot run {}: {}; it runs with no shell, so name a program and then its arguments",
           quote(command.front()), errno_text(error));
  }
}

Child::~Child() {
  if (running()) signal(SIGTERM);
}

void Child::signal(int number) const {
  if (group_ || !ended_) kill(group_ ? -id_ : id_, number);
}

bool Child::running() {
  int status = 0;
  if (ended_ || waitpid(id_, &status, WNOHANG) == 0) return !ended_;
  ended_ = true;
  failure_ = describe_failure(status);
  return false;
}

SecretPipe::SecretPipe(ByteView content) : reader_(filled_pipe(content)) {
  if (fcntl(reader_.get(), F_SETFD, 0) != 0) fail(ErrorCode::failed, "no pipe: {}", errno_text());
}

std::string SecretPipe::path() const { return fmt::format("/dev/fd/{}", reader_.get()); }

CommandWatch::CommandWatch() {
  Pipe pipe;
  make_nonblocking(pipe.reader);
  reader_ = std::move(pipe.reader);
  writer_ = std::move(pipe.writer);
}

void CommandWatch::command_started(const Child& child) const {
  const pid_t id = child.id();
  if (write(writer_.get(), &id, sizeof id) < 0)
    fail(ErrorCode::failed, "no pipe: {}", errno_text());
}

// The command is not the caller's child, so waitpid() cannot wait for it.
void CommandWatch::wait_for_its_end() const {
  pid_t id = 0;
  if (read(reader_.get(), &id, sizeof id) <= 0) return;
  const Descriptor process(static_cast<int>(syscall(SYS_pidfd_open, id, 0)));
  pollfd ended{process.get(), POLLIN, 0};
  while (process && poll(&ended, 1, -1) < 0 && errno == EINTR) continue;
}

std::string run_with_input(const std::vector<std::string>& command, ByteView input,
                           const CommandWatch& watch) {
  constexpr int longest_pause_ms = 100;
  Pipe pipe;  // the reader stays open here too, so a command that reads nothing causes no SIGPIPE
  make_nonblocking(pipe.writer);
  Child child(command, pipe.reader, {}, false);
  watch.command_started(child);
  for (int pause_ms = 1; child.running(); pause_ms = std::min(2 * pause_ms, longest_pause_ms)) {
    if (const int signal = take_signal_to_pass_on()) child.signal(signal);
    pollfd room{pipe.writer.get(), POLLOUT, 0};  // once the writer is closed, this only pauses
    if (poll(&room, 1, pause_ms) <= 0) continue;
    const ssize_t count = write(pipe.writer.get(), input.data(), input.size());
    if (count > 0) input = input.subspan(count);
    if (input.empty()) pipe.writer = Descriptor();
  }
  return child.failure();
}

WipedVector<char> output_of(const std::vector<std::string>& command, ByteView input,
                            Duration limit) {
  const std::string& name = command.front();
  Pipe out;
  Pipe err;
  pid_t id = 0;
  const int error =
      spawn(id, command, {filled_pipe(input).get(), out.writer.get(), err.writer.get()}, {}, true);
  if (error != 0) fail(ErrorCode::failed, "cannot run {}: {}", name, errno_text(error));
  out.writer = Descriptor();
  err.writer = Descriptor();

  const Time deadline = BootClock::now() + limit;
  WipedVector<char> output;
  WipedVector<char> complaint;
  const bool ended = drain(out.reader, output, deadline) && drain(err.reader, complaint, deadline);
  if (!ended) kill(id, SIGKILL);
  int status = 0;
  while (waitpid(id, &status, 0) < 0 && errno == EINTR) continue;
  if (!ended) fail(ErrorCode::failed, "{} did not finish in {}", name, format_duration(limit));
  if (status != 0) {
    fail(ErrorCode::failed, "{} {}: {}", name, describe_failure(status),
         printable(trim(view(complaint))));
  }
  return output;
}

}  // namespace treekey
