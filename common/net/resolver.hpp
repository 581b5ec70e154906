#pragma once

#include <deque>
#include <map>
#include <set>

#include "common/net/asio.hpp"

namespace treekey {

/// Looks names up off the event loop, and remembers each one's last answer.
///
/// Asio's asynchronous resolver would run all lookups in turn, and keep the process from ending
/// during one. So each has a thread that nobody waits for, up to a limit.
class Resolver {
 public:
  static constexpr std::size_t max_threads = 16;

  struct Answer {
    std::vector<asio::ip::address> addresses;  ///< the latest that were found, however long ago
    std::string failure;                       ///< why those are old or missing
  };

  explicit Resolver(asio::io_context& context);
  ~Resolver();

  /// Starts a lookup unless one is under way. It gets `patience` from its start, or only a moment
  /// if there is an earlier answer to fall back on. A late answer serves the next call.
  Task<Answer> resolve(std::string host, Duration patience);
  /// Frees the answers for all other names, except while they are being looked up.
  void forget_all_but(const std::set<std::string>& hosts);

 private:
  struct Name {
    Answer answer;
    std::optional<Time> asked;
    std::vector<std::weak_ptr<asio::steady_timer>> waiting;
  };
  struct Mailbox;

  void start_lookups();
  void finish(const std::string& host, const Answer& answer);

  std::shared_ptr<Mailbox> mailbox_;
  std::map<std::string, Name> names_;
  // Names whose last lookup failed wait apart, and leave half of the threads to the others.
  std::deque<std::string> queue_;
  std::deque<std::string> failing_;
  std::size_t threads_ = 0;
};

}  // namespace treekey
