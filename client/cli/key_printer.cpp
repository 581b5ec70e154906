#include "client/cli/key_printer.hpp"

#include <poll.h>
#include <unistd.h>

#include <cerrno>
#include <climits>

#include "client/os/signals.hpp"

namespace treekey::cli {

void KeyPrinter::wait_until_writable() {
  // The timeout covers a signal that comes between the check and the poll.
  constexpr int timeout_ms = 200;
  pollfd output{STDOUT_FILENO, POLLOUT, 0};
  do {
    throw_if_stop_requested();
  } while (poll(&output, 1, timeout_ms) <= 0);  // the write reports any error of the descriptor
}

bool KeyPrinter::add(const Key& key) {
  const std::size_t offset = chunk_.size();
  if (with_ids_) append(chunk_, key.id + " ");
  append_key(chunk_, key, format_);
  if (offset > 0 && chunk_.size() > PIPE_BUF) {
    chunk_.resize(offset);
    return false;
  }
  key_offsets_.push_back(offset);
  return true;
}

void KeyPrinter::write() {
  const std::size_t begun_earlier = keys_begun_;
  for (std::size_t written = 0; written < chunk_.size();) {
    throw_if_stop_requested();
    const ssize_t count = ::write(STDOUT_FILENO, &chunk_[written], chunk_.size() - written);
    if (count >= 0) {
      written += count;
      const auto first_unwritten = std::ranges::lower_bound(key_offsets_, written);
      keys_begun_ = begun_earlier + (first_unwritten - key_offsets_.begin());
    } else if (errno == EAGAIN || errno == EINTR) {
      wait_until_writable();
    } else {
      fail_to_print();
    }
  }
  chunk_.clear();
  key_offsets_.clear();
}

}  // namespace treekey::cli
