#include "daemon/config_reader.hpp"

#include <unistd.h>

#include <cassert>
#include <csignal>
#include <cstdlib>
#include <mutex>

namespace treekey {
namespace {

ConfigReader::Result try_load_config(const Path& file) {
  try {
    return load_config(file);
  } catch (const Error& error) {
    return error;
  } catch (const std::exception& error) {
    return Error(ErrorCode::failed, error.what());
  }
}

/// A lookup that a signal interrupts would report that the user does not exist.
void leave_signals_to_other_threads() {
  sigset_t all;
  sigfillset(&all);
  pthread_sigmask(SIG_BLOCK, &all, nullptr);
}

}  // namespace

struct ConfigReader::Mailbox {
  void deliver(Reading read) {
    const std::scoped_lock lock(mutex);
    reading.emplace(std::move(read));
    if (notify) notify();
  }

  std::mutex mutex;
  std::function<void()> notify;
  std::optional<Reading> reading;
};

ConfigReader::ConfigReader(Path file, std::function<void()> notify)
    : file_(std::move(file)), mailbox_(std::make_shared<Mailbox>()) {
  mailbox_->notify = std::move(notify);
}

ConfigReader::~ConfigReader() {
  if (!thread_.joinable()) return;
  const std::scoped_lock lock(mailbox_->mutex);
  mailbox_->notify = nullptr;
  thread_.detach();
  // exit() would free OpenSSL's state under that thread. The handler that is registered last runs
  // first, and this one ends the process there.
  on_exit([](int status, void* /*unused*/) { _exit(status); }, nullptr);
}

void ConfigReader::start() {
  assert(!thread_.joinable());
  try {
    thread_ = std::thread([mailbox = mailbox_, file = file_] {
      leave_signals_to_other_threads();
      mailbox->deliver({ConfigSnapshot(file), try_load_config(file)});
    });
  } catch (const std::system_error& error) {
    mailbox_->deliver(
        {ConfigSnapshot(file_),
         Error(ErrorCode::failed,
               fmt::format(
                   "cannot start a thread to read the configuration: {}; raise the limit on tasks",
                   error.what()))});
  }
}

ConfigReader::Reading ConfigReader::take_reading() {
  if (thread_.joinable()) thread_.join();
  return std::exchange(mailbox_->reading, std::nullopt).value();
}

}  // namespace treekey
