#include "client/cli/process.hpp"

#include <fcntl.h>
#include <spawn.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <csignal>

#include "common/util/fail.hpp"
#include "common/util/text.hpp"

namespace treekey::cli {
namespace {

volatile std::sig_atomic_t stopping = 0;

/// A pipe that already holds all of `content`, so a command that never reads blocks nobody.
Descriptor filled_pipe(ByteView content) {
  std::array<int, 2> ends{};
  if (pipe2(ends.data(), O_CLOEXEC) != 0) fail(ErrorCode::failed, "no pipe: {}", errno_text());
  Descriptor reader(ends[0]);
  const Descriptor writer(ends[1]);
  if (!write_all(writer.get(), content)) fail(ErrorCode::failed, "no pipe: {}", errno_text());
  return reader;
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

}  // namespace

void catch_stop_signals() {
  struct sigaction action{};
  action.sa_handler = [](int) { stopping = 1; };
  sigaction(SIGTERM, &action, nullptr);
  sigaction(SIGINT, &action, nullptr);
}

bool stop_requested() { return stopping != 0; }

Child::Child(const std::vector<std::string>& command, ByteView input,
             const std::vector<std::string>& variables) {
  const Descriptor standard_input = filled_pipe(input);
  const std::vector<std::string> environment = environment_with(variables);
  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  posix_spawn_file_actions_adddup2(&actions, standard_input.get(), STDIN_FILENO);
  const int error = posix_spawnp(&id_, command.front().c_str(), &actions, nullptr,
                                 pointers(command).data(), pointers(environment).data());
  posix_spawn_file_actions_destroy(&actions);
  if (error != 0) {
    reject("cannot run {}: {}; it runs with no shell, so name a program and then its arguments",
           quote(command.front()), errno_text(error));
  }
}

Child::~Child() {
  if (running()) kill(id_, SIGTERM);
}

bool Child::running() {
  int status = 0;
  if (id_ == 0 || waitpid(id_, &status, WNOHANG) == 0) return id_ != 0;
  id_ = 0;
  if (WIFSIGNALED(status)) {
    failure_ = fmt::format("was ended by signal {}", WTERMSIG(status));
  } else if (WEXITSTATUS(status) != 0) {
    failure_ = fmt::format("exited with status {}", WEXITSTATUS(status));
  }
  return false;
}

}  // namespace treekey::cli
