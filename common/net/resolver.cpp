#include "common/net/resolver.hpp"

#include <mutex>
#include <thread>

#include "common/net/sockets.hpp"
#include "common/util/fail.hpp"

namespace treekey {
namespace {

constexpr Duration moment = std::chrono::milliseconds(250);

}  // namespace

/// Lets a lookup that outlives the resolver find out.
struct Resolver::Mailbox {
  void post(const std::string& host, const Answer& answer) {
    const std::scoped_lock lock(mutex);
    if (owner != nullptr)
      asio::post(*context, [to = owner, host, answer] { to->finish(host, answer); });
  }

  std::mutex mutex;
  asio::io_context* context = nullptr;
  Resolver* owner = nullptr;
};

Resolver::Resolver(asio::io_context& context) : mailbox_(std::make_shared<Mailbox>()) {
  mailbox_->context = &context;
  mailbox_->owner = this;
}

Resolver::~Resolver() {
  const std::scoped_lock lock(mailbox_->mutex);
  mailbox_->owner = nullptr;
}

Task<Resolver::Answer> Resolver::resolve(std::string host, Duration patience) {
  SocketError error;
  Answer answer;
  answer.addresses.push_back(asio::ip::make_address(host, error));
  if (!error) co_return answer;

  Name& name = names_[host];
  if (!name.asked) {
    name.asked = BootClock::now();
    (name.answer.failure.empty() ? queue_ : failing_).push_back(host);
    start_lookups();
  }
  const Duration limit = name.answer.addresses.empty() ? patience : std::min(patience, moment);
  const auto timer = std::make_shared<asio::steady_timer>(*mailbox_->context,
                                                          *name.asked + limit - BootClock::now());
  std::erase_if(name.waiting, [](const auto& waiter) { return waiter.expired(); });
  name.waiting.push_back(timer);
  co_await timer->async_wait(into(error));
  const auto known = names_.find(host);  // the name may have been forgotten meanwhile
  answer = known != names_.end() ? known->second.answer : Answer();
  if (!error && answer.failure.empty()) {
    answer.failure = fmt::format("cannot resolve {}: the name server does not answer", host);
  }
  co_return answer;
}

void Resolver::forget_all_but(const std::set<std::string>& hosts) {
  std::erase_if(names_, [&](const auto& entry) {
    return !entry.second.asked && !hosts.contains(entry.first);
  });
}

void Resolver::start_lookups() {
  while (threads_ < max_threads) {
    std::deque<std::string>& queue =
        queue_.empty() && threads_ < max_threads / 2 ? failing_ : queue_;
    if (queue.empty()) return;
    const std::string host = std::move(queue.front());
    queue.pop_front();
    ++threads_;
    try {
      std::thread([mailbox = mailbox_, host] {
        try {
          mailbox->post(host, {.addresses = look_up(host)});
        } catch (const std::exception& error) {
          mailbox->post(host, {.failure = error.what()});
        }
      }).detach();
    } catch (const std::system_error& error) {
      mailbox_->post(host, {.failure = fmt::format("cannot resolve {}: {}", host, error.what())});
    }
  }
}

void Resolver::finish(const std::string& host, const Answer& answer) {
  --threads_;
  Name& name = names_.at(host);
  name.asked.reset();
  name.answer.failure = answer.failure;
  if (!answer.addresses.empty()) name.answer.addresses = answer.addresses;
  for (const auto& waiter : std::exchange(name.waiting, {})) {
    if (const auto timer = waiter.lock()) timer->cancel();
  }
  start_lookups();
}

}  // namespace treekey
